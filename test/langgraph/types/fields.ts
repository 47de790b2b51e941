// The annotations that applications give their fields and constants. This file only has to compile.
import type { BaseChatModel } from "@langchain/core/language_models/chat_models";
import { createReactAgent, type RetryPolicy } from "model-state-graph/langgraph";

export const onOverload: RetryPolicy = { retryOn: (error) => error.status === 529 };

export class Assistant {
  private readonly agent: ReturnType<typeof createReactAgent>;

  constructor(llm: BaseChatModel) {
    this.agent = createReactAgent({ llm, tools: [] });
  }

  async ask(question: string): Promise<string[]> {
    const { messages } = await this.agent.invoke({ messages: [{ role: "user", content: question }] });
    for await (const chunk of await this.agent.stream({ messages: question })) console.log(chunk.agent?.messages);
    return messages.map((message) => message.text);
  }
}
