import { BaseChatModel } from "@langchain/core/language_models/chat_models";
import { AIMessage, AIMessageChunk, isBaseMessage } from "@langchain/core/messages";
import { ChatGenerationChunk } from "@langchain/core/outputs";
import { RunnableLambda } from "@langchain/core/runnables";
import { tool } from "@langchain/core/tools";
import * as root from "@langchain/langgraph";
import * as channels from "@langchain/langgraph/channels";
import * as prebuilt from "@langchain/langgraph/prebuilt";
import * as zodParts from "@langchain/langgraph/zod";
import * as ported from "model-state-graph/langgraph";
import { expect } from "vitest";
import { z } from "zod";

export const langgraph: any = { ...channels, ...zodParts, ...prebuilt, ...root };
export const ours: any = ported;

/** A chat model that gives these replies in turn: text, or a list of tool calls. It keeps what it was asked. */
export class ScriptedModel extends BaseChatModel {
  asked: any[][] = [];
  offered: string[] = [];

  constructor(
    public replies: any[],
    public reportsBareTokens = false,
  ) {
    super({});
  }

  _llmType() {
    return "scripted";
  }

  bindTools(tools) {
    this.offered = tools.map(({ name }) => name);
    return this.withConfig({ tools } as any);
  }

  withStructuredOutput(): any {
    return RunnableLambda.from((messages: any[]) => (this.asked.push(messages), this.replies.shift()));
  }

  async _generate(messages) {
    const reply = this.next(messages);
    const fields = typeof reply === "string" ? { content: reply } : { content: "", tool_calls: reply };
    return { generations: [{ text: "", message: new AIMessage(fields) }] };
  }

  async *_streamResponseChunks(messages, _options, run) {
    const reply = this.next(messages);
    const asChunks = (calls) =>
      calls.map(({ args, ...call }, index) => ({ ...call, index, args: JSON.stringify(args) }));
    const parts =
      typeof reply === "string"
        ? reply.split(/(?= )/).map((content) => ({ content }))
        : [{ content: "", tool_call_chunks: asChunks(reply) }];
    for (const part of parts) {
      const chunk = new ChatGenerationChunk({ text: part.content, message: new AIMessageChunk(part) });
      yield chunk;
      await run?.handleLLMNewToken(
        part.content,
        undefined,
        undefined,
        undefined,
        undefined,
        this.reportsBareTokens ? undefined : { chunk },
      );
    }
  }

  private next(messages) {
    this.asked.push(messages);
    if (this.replies.length === 0) throw new Error("The script has ended");
    return this.replies.shift();
  }
}

export const call = (name, args, id = `call-${name}`) => ({ name, args, id, type: "tool_call" });

export const add = tool(({ a, b }) => String(a + b), {
  name: "add",
  description: "Adds",
  schema: z.object({ a: z.number(), b: z.number() }),
});

const ID = /[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}|\b[\da-f]{32}\b|\b0[\da-z]{19}(-\d+)?\b/g;

/** A value as JSON has it, with each message's class, and without what differs from run to run. */
export function comparable(value) {
  const text = JSON.stringify({ value }, function (key, item) {
    const original = this[key];
    if (original instanceof Error) return { error: original.name, message: original.message };
    if (!isBaseMessage(original)) return item;
    const { content, name, tool_calls, tool_call_id, status, artifact } = original as any;
    return { class: original.constructor.name, content, name, tool_calls, tool_call_id, status, artifact };
  });
  return JSON.parse(text.replace(ID, "<id>")).value;
}

/** Runs a program on both libraries, and gives what it gave on both. */
export async function onBoth(program, library = ours) {
  const expected = comparable(await program(langgraph));
  expect(comparable(await program(library))).toEqual(expected);
  return expected;
}
