import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { AbstractChat, DefaultChatTransport } from "ai";
import { expect, onTestFinished, test } from "vitest";

async function startServer(file) {
  const env = { ...process.env, CHAT_FILE: file, PORT: "0" };
  const child = spawn(process.execPath, ["--import", "tsx", "examples/chat-agent/main.ts"], {
    env,
    stdio: ["ignore", "pipe", "inherit"],
  });
  const exited = once(child, "exit");
  const kill = async () => {
    child.kill("SIGKILL");
    await exited;
  };
  onTestFinished(kill);
  const [line] = await Promise.race([
    once(child.stdout, "data"),
    exited.then(() => Promise.reject(new Error("The server ended"))),
  ]);
  return { url: String(line).trim(), kill };
}

/** The AI SDK's own client, as `useChat` has it, with no user interface. */
function chatAt(urlOf) {
  const state = {
    status: "ready",
    messages: [] as any[],
    pushMessage: (message) => state.messages.push(message),
    popMessage: () => state.messages.pop(),
    replaceMessage: (index, message) => (state.messages[index] = structuredClone(message)),
    snapshot: structuredClone,
  };
  return new (AbstractChat as any)({
    state,
    transport: new DefaultChatTransport({ fetch: (_url, init) => fetch(urlOf(), init) }),
  });
}

test.each([
  [true, "Order 1042 is refunded."],
  [false, "The refund of order 1042 was declined."],
])(
  "the chat agent streams, pauses for approval, and takes the answer %s after it was killed",
  async (approved, reply) => {
    const directory = mkdtempSync(join(tmpdir(), "chat-agent-"));
    onTestFinished(() => rmSync(directory, { recursive: true }));
    let server = await startServer(join(directory, "chat.sqlite"));
    const chat = chatAt(() => server.url);
    const shown = () => chat.lastMessage.parts.filter(({ type }) => type !== "step-start");

    await chat.sendMessage({ text: "Hello" });
    expect(shown()).toMatchObject([{ type: "text", text: "Which order would you like refunded?" }]);
    await chat.sendMessage({ text: "Refund order 1042" });
    expect(shown()).toMatchObject([{ toolName: "refund", state: "approval-requested", input: { order: "1042" } }]);

    await server.kill();
    server = await startServer(join(directory, "chat.sqlite"));
    await chat.addToolApprovalResponse({ id: shown()[0].approval.id, approved });
    const body = JSON.stringify({ id: chat.id, messages: chat.messages });
    await chat.sendMessage();
    expect([chat.error, shown()]).toMatchObject([
      undefined,
      [
        { state: "output-available", output: reply },
        { type: "text", text: reply },
      ],
    ]);

    const again = await fetch(server.url, { method: "POST", headers: { "content-type": "application/json" }, body });
    expect([again.status, await again.json()]).toEqual([409, { error: "No approval is open." }]);
  },
);
