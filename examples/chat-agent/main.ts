// A tool-calling agent behind the route that the AI SDK's `useChat` posts to. It pauses for approval, and its threads
// are in a SQLite file, so the answer may come after a restart. It needs no API key.
//   npx tsx examples/chat-agent/main.ts
//   curl -N localhost:3000/api/chat --json '{"id":"c1","messages":[{"role":"user","parts":[{"type":"text","text":"Refund order 1042"}]}]}'
// Stop the server, start it again, and approve:
//   curl -N localhost:3000/api/chat --json '{"id":"c1","messages":[{"role":"assistant","parts":[{"type":"dynamic-tool","state":"approval-responded","approval":{"id":"call-2","approved":true}}]}]}'
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { toBaseMessages, toUIMessageStream } from "@ai-sdk/langchain";
import { isToolUIPart, pipeUIMessageStreamToResponse, type UIMessage } from "ai";
import express from "express";
import { Command, type Interrupt } from "model-state-graph/langgraph";
import { createThreads } from "model-state-graph/threads";
import { DataSource } from "typeorm";
import { refundAgent } from "./agent";

/** The answers in a message to the questions that are open, by the id of each question. */
function answersIn({ parts }: UIMessage, open: Interrupt[]): Record<string, boolean> {
  const approvals = parts
    .filter(isToolUIPart)
    .flatMap((part) => (part.state === "approval-responded" ? part.approval : []));
  return Object.fromEntries(
    open.flatMap(({ id, value }) => {
      const approval = approvals.find((one) => one.id === value.actionRequests[0].id);
      return approval ? [[id, approval.approved]] : [];
    }),
  );
}

async function main(): Promise<void> {
  const { CHAT_FILE = join(tmpdir(), "chat-agent.sqlite"), PORT = "3000" } = process.env;
  const dataSource = new DataSource({ type: "better-sqlite3", database: CHAT_FILE, synchronize: true });
  const agent = refundAgent(createThreads(dataSource).saver);
  await dataSource.initialize();

  const app = express().post("/api/chat", express.json(), async (request, response) => {
    const { id, messages } = (request.body ?? {}) as { id?: string; messages?: UIMessage[] };
    const last = messages?.at(-1);
    if (!id || !last) return void response.status(400).json({ error: "Send a chat's id and its messages." });
    const config = { configurable: { thread_id: id } };

    // The thread has the history, so only the last message is new: a user's text, or approvals.
    const { interrupts: open = [] } = await agent.getState(config);
    const resume = answersIn(last, open);
    if (last.role === "user" ? open.length > 0 : Object.keys(resume).length === 0)
      return void response
        .status(409)
        .json({ error: open.length > 0 ? "An approval is open." : "No approval is open." });
    const input = last.role === "user" ? { messages: await toBaseMessages([last]) } : new Command({ resume });

    const chunks = await agent.stream(input, { ...config, streamMode: ["values", "messages"] });
    await pipeUIMessageStreamToResponse({ response, stream: toUIMessageStream(chunks) });
  });
  const server = app.listen(Number(PORT), "127.0.0.1", (error) => {
    if (error) throw error;
    console.log(`http://127.0.0.1:${(server.address() as AddressInfo).port}/api/chat`);
  });
}

void main();
