// A support chatbot that routes each message to an order agent or to small talk, and remembers the conversation.
// Run it with: npx tsx examples/chatbot/main.ts
import {
  createReactAgent,
  END,
  llmNode,
  MemorySaver,
  MessagesAnnotation,
  START,
  StateGraph,
  type Message,
} from "model-state-graph/flows";
import { z } from "zod";

const orders: Record<string, string> = { "1042": "shipped", "1043": "waiting for payment" };

const orderStatus = {
  name: "order_status",
  description: "Looks up an order by its number",
  schema: z.object({ order: z.string() }),
  invoke: ({ order }: { order: string }) => `Order ${order} is ${orders[order] ?? "unknown"}.`,
};

const textOf = (message?: Message) => (typeof message?.content === "string" ? message.content : "");

// These two stand in for real models. A client is any function that gives a message, or its tokens.
async function* orderModel(messages: Message[]): AsyncGenerator<string | object, void, void> {
  const last = messages.at(-1);
  if (last?.role === "tool") return yield* textOf(last).split(/(?= )/);
  const order = messages.findLast((message) => /\d{4}/.test(textOf(message)));
  if (!order) return yield "Which order do you mean?";
  yield {
    tool_calls: [
      { id: `call-${messages.length}`, name: "order_status", args: { order: /\d{4}/.exec(textOf(order))![0] } },
    ],
  };
}

async function* smallTalkModel() {
  yield* ["Hello!", " Ask", " me", " about", " an", " order."];
}

const chatbot = new StateGraph(MessagesAnnotation)
  .addNode("orders", createReactAgent({ model: orderModel, tools: [orderStatus] }))
  .addNode("smallTalk", llmNode({ client: smallTalkModel, systemPrompt: "Be brief." }))
  .addConditionalEdges(START, ({ messages }) => (/order/i.test(textOf(messages.at(-1))) ? "order" : "other"), {
    order: "orders",
    default: "smallTalk",
  })
  .addEdge("orders", END)
  .addEdge("smallTalk", END)
  .compile({ checkpointer: new MemorySaver() });

async function main() {
  const configurable = { thread_id: "customer-7" };
  for (const content of ["Hi", "Where is order 1042?", "Sorry, where was that order?"]) {
    process.stdout.write(`you: ${content}\nbot: `);
    const chunks = await chatbot.stream(
      { messages: [{ role: "user", content }] },
      { configurable, streamMode: "messages", subgraphs: true },
    );
    for await (const [, [token]] of chunks) if (token.role === "assistant") process.stdout.write(textOf(token));
    process.stdout.write("\n");
  }
  const { values } = await chatbot.getState({ configurable });
  console.log(`The thread holds ${values.messages.length} messages.`);
}

void main();
