import type { CallbackManagerForLLMRun } from "@langchain/core/callbacks/manager";
import { BaseChatModel } from "@langchain/core/language_models/chat_models";
import { AIMessageChunk, type BaseMessage } from "@langchain/core/messages";
import { ChatGenerationChunk, type ChatResult } from "@langchain/core/outputs";

/** Stands in for a provider's model, so that the example needs no API key. Put `new ChatOpenAI()` or the like in its place. */
export class RefundModel extends BaseChatModel {
  _llmType(): string {
    return "refunds";
  }

  override bindTools(): this {
    return this;
  }

  async _generate(messages: BaseMessage[]): Promise<ChatResult> {
    const message = partsOf(messages).reduce((sum, part) => sum.concat(part));
    return { generations: [{ text: message.text, message }] };
  }

  override async *_streamResponseChunks(messages: BaseMessage[], _options: unknown, run?: CallbackManagerForLLMRun) {
    for (const message of partsOf(messages)) {
      const chunk = new ChatGenerationChunk({ text: message.text, message });
      yield chunk;
      await run?.handleLLMNewToken(chunk.text, undefined, undefined, undefined, undefined, { chunk });
    }
  }
}

function partsOf(messages: BaseMessage[]): AIMessageChunk[] {
  const last = messages.at(-1)!;
  const order = /\d+/.exec(last.text)?.[0];
  if (last.type === "human" && order) {
    const call = { index: 0, id: `call-${messages.length}`, name: "refund", args: JSON.stringify({ order }) };
    return [new AIMessageChunk({ content: "", tool_call_chunks: [call] })];
  }
  const reply = last.type === "tool" ? last.text : "Which order would you like refunded?";
  return reply.split(/(?= )/).map((word) => new AIMessageChunk(word));
}
