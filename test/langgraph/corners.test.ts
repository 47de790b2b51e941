import { AIMessage, HumanMessage, HumanMessageChunk, SystemMessage } from "@langchain/core/messages";
import { expect, test } from "vitest";
import { onBoth, ours } from "./libraries";

const thread = { configurable: { thread_id: "1" } };
const single = (L, node, { state = L.Annotation.Root({ value: L.Annotation() }), options = {}, ...settings } = {}) =>
  new L.StateGraph(state).addNode("node", node, options).addEdge(L.START, "node").compile(settings);
const contents = ({ messages }) => messages.map(({ content }) => content);

test("a message that is sent again keeps its one place", async () => {
  const history = await onBoth(async (L) => {
    const settings: any = { state: L.MessagesAnnotation, checkpointer: new L.MemorySaver() };
    const chat = single(L, () => ({ messages: [new AIMessage("reply")] }), settings);
    const rules = new SystemMessage("rules");
    await chat.invoke({ messages: [rules, new HumanMessage("one")] }, thread);
    return contents(await chat.invoke({ messages: [rules, new HumanMessage("two")] }, thread));
  });
  expect(history).toEqual(["rules", "one", "reply", "two", "reply"]);
});

test("a frozen message gets its id on a copy", async () => {
  const chat = single(ours, () => ({}), { state: ours.MessagesAnnotation });
  const { messages } = await chat.invoke({ messages: Object.freeze(new HumanMessage("one")) });
  expect(messages[0].id).toEqual(expect.any(String));
});

test("the reducer gives its arguments their ids, and keeps any chunk as a whole message", () =>
  onBoth((L) => {
    const message = new HumanMessage("one");
    return L.messagesStateReducer(L.messagesStateReducer([], message), [message, new HumanMessageChunk("two")]);
  }));
