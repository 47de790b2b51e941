import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { Command, interrupt, InvalidResumeError } from "model-state-graph/flows";
import { expect, test } from "vitest";
import { asked, chain, collect, failure, gate, logs, NO_SAVER, thread } from "./graphs";

const resume = (value) => new Command({ resume: value });
const twoQuestions = () => chain({ ask: () => ({ log: [interrupt("first"), interrupt("second")] }) });

test.each([
  [
    "async functions",
    (delays) => async (name) => (await sleep(delays[name]), `${name}: ${interrupt(`${name}?`) as string}`),
  ],
  [
    "promise chains",
    (delays) => (name) => sleep(delays[name]).then(() => `${name}: ${interrupt(`${name}?`) as string}`),
  ],
])("two tools, as %s, that finish in the other order on resume get their own answers", async (_form, toolWith) => {
  const delays = { pay: 1, ship: 15 };
  const graph = chain({ tools: async () => ({ log: await Promise.all(["pay", "ship"].map(toolWith(delays))) }) });
  let result = await graph.invoke({}, thread());
  Object.assign(delays, { pay: 15, ship: 1 });
  const questions: string[] = [];
  while (result.__interrupt__) {
    questions.push(...asked(result));
    result = await graph.invoke(
      resume(Object.fromEntries(result.__interrupt__.map(({ id, value }) => [id, `yes to ${value}`]))),
      thread(),
    );
  }
  expect(questions).toEqual(["pay?", "ship?"]);
  expect(result.log).toEqual(["pay: yes to pay?", "ship: yes to ship?"]);
});

test("after the first of two questions is answered, the node is next with the second", async () => {
  const graph = twoQuestions();
  await graph.invoke({}, thread());
  await graph.invoke(resume("one"), thread());
  expect(await graph.getState(thread())).toMatchObject({
    next: ["ask"],
    tasks: [{ name: "ask", interrupts: [{ value: "second" }] }],
  });
});

test("an approval that is sent twice does not answer the second question", async () => {
  const graph = twoQuestions();
  const [{ id }] = (await graph.invoke({}, thread())).__interrupt__;
  const second = (await graph.invoke(resume({ [id]: "approve" }), thread())).__interrupt__;
  expect(await failure(graph.invoke(resume({ [id]: "approve" }), thread()))).toBeInstanceOf(InvalidResumeError);
  expect((await graph.getState(thread())).tasks[0].interrupts).toEqual(second);
  expect((await graph.invoke(resume("two"), thread())).log).toEqual(["approve", "two"]);
});

test.each(["aborts", "breaks"])("a reader that %s during step 3 keeps steps 1 and 2", async (how) => {
  let hangs = true;
  const three = async (_state, { writer }) => {
    writer("working");
    if (hangs) await gate().opened;
    return { log: [3] };
  };
  const graph = chain({ one: logs(1), two: logs(2), three });
  const stop = new AbortController();
  const read = async () => {
    for await (const _chunk of await graph.stream({}, { ...thread(), streamMode: "custom", signal: stop.signal })) {
      if (how === "breaks") return "left";
      stop.abort();
    }
  };
  expect(await read().catch(({ name }) => name)).toBe(how === "breaks" ? "left" : "AbortError");
  expect(await graph.getState(thread())).toMatchObject({ values: { log: [1, 2] }, next: ["three"] });
  hangs = false;
  expect((await graph.invoke(null, thread())).log).toEqual([1, 2, 3]);
});

test("an abort reaches the signal of a subgraph's node, and no later node starts", async () => {
  const events: string[] = [];
  const stop = new AbortController();
  const working = async (_state, { signal }) => {
    setTimeout(() => stop.abort(), 1);
    await once(signal, "abort");
    events.push("signalled");
  };
  const later = () => void events.push("later");
  const graph = chain({ sub: chain({ working, later }, NO_SAVER), later });
  expect((await failure(graph.invoke({}, { ...thread(), signal: stop.signal }))).name).toBe("AbortError");
  await sleep(10);
  expect(events).toEqual(["signalled"]);
});

test.each([1, 2])("a replay from a checkpoint %i subgraphs deep does not run earlier nodes again", async (depth) => {
  const ran: string[] = [];
  const step = (name) => () => (ran.push(name), { log: [name] });
  let sub = chain({ first: step("first"), second: step("second"), third: step("third") }, NO_SAVER);
  if (depth === 2) sub = chain({ sub }, NO_SAVER);
  const graph = chain({ before: step("before"), sub, after: step("after") });
  const whole = await graph.invoke({}, thread());

  let history = await collect(graph.getStateHistory(thread()));
  for (let level = 0; level < depth; level++) {
    history = await collect(graph.getStateHistory(history.find(({ next }) => next[0] === "sub").tasks[0].state));
  }
  ran.length = 0;
  expect(await graph.invoke(null, history.find(({ next }) => next[0] === "second").config)).toEqual(whole);
  expect(ran).toEqual(["second", "third", "after"]);
  expect((await graph.getState(thread())).values).toEqual(whole);
});
