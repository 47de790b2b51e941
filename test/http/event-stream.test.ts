import { once } from "node:events";
import { get } from "node:http";
import { connect, createServer } from "node:http2";
import { END, interrupt, MemorySaver, MessagesAnnotation, START, StateGraph, toolNode } from "model-state-graph/flows";
import { sendEventStream } from "model-state-graph/http";
import { expect, onTestFinished, test, vi } from "vitest";
import { failure, gate } from "../support/outcomes";
import { call, eventsIn, listen } from "./client";

const flowOf = (node, options = {}) =>
  new StateGraph({ n: {} }).addNode("node", node).addEdge(START, "node").compile(options);
const custom = (node) => flowOf(node).stream({}, { streamMode: "custom" });

/** Serves one stream. `served` has the response, and the promise of sending it. */
async function serve(stream, options = {}) {
  const served: any = {};
  const url = await listen((_request, response) => {
    served.response = response;
    served.sent = sendEventStream(response, stream, options);
    served.sent.catch(() => response.writeHead(500).end());
  });
  return { url, served };
}

test("line breaks in data stay data", async () => {
  const texts = ["a\n\nevent: end\ndata: 1\n\n", "b\r\rdata: 2\r\n", "\u2028\u2029\u0085\0\ud800😀", ""];
  const { url } = await serve(
    custom((_state, { writer }) => [...texts, undefined, { big: 1n }].forEach((each) => writer(each))),
  );
  const { text, headers } = await call(url);
  expect(eventsIn(text)).toEqual([...[...texts, null, { big: "1" }].map((each) => ["message", each]), ["end", null]]);
  expect(text).not.toMatch(/[\r\u2028\u2029\u0085]/);
  expect(headers.get("cache-control")).toBe("no-cache, no-transform");
});

test("names events, and shows an interrupt", async () => {
  const graph = flowOf((_state, { writer }) => (writer("hi"), interrupt("go on?")), {
    checkpointer: new MemorySaver(),
  });
  const stream = graph.stream({}, { streamMode: ["custom", "updates"], configurable: { thread_id: "t" } });
  const { url } = await serve(stream, { event: ([mode]) => mode });
  expect(eventsIn((await call(url)).text)).toEqual([
    ["custom", ["custom", "hi"]],
    ["updates", ["updates", { __interrupt__: [{ id: expect.any(String), value: "go on?" }] }]],
    ["end", null],
  ]);
});

test("refuses a name with a line break, and stops the run", async () => {
  const stopped = gate();
  const stream = custom((_state, { writer, signal }) => (writer(1), once(signal, "abort").then(stopped.open)));
  const { url, served } = await serve(stream, { event: () => "a\ndata: forged" });
  expect((await call(url)).status).toBe(500);
  expect(await failure(served.sent)).toMatchObject({ code: "invalid_argument", argument: "event" });
  await stopped.opened;
});

test("tells the client only that the run failed, and onError why", async () => {
  const onError = vi.fn();
  const stream = custom((_state, { writer }) => (writer(1), Promise.reject(new Error("SELECT secret"))));
  const { url } = await serve(stream, { onError });
  expect(eventsIn((await call(url)).text)).toEqual([
    ["message", 1],
    [
      "error",
      { type: "about:blank", title: "Internal Server Error", status: 500, detail: "The run failed.", errors: [] },
    ],
  ]);
  expect(onError.mock.calls).toEqual([[expect.objectContaining({ code: "node_execution" })]]);
});

test.each([["debug"], [["debug"]]])(
  "the stream mode %j shows that a node failed, and not why",
  async (streamMode: any) => {
    const graph = flowOf(() => Promise.reject(new SyntaxError("SELECT secret")), { checkpointer: new MemorySaver() });
    for (const input of [{}, null]) {
      const stream = graph.stream(input, { streamMode, configurable: { thread_id: "t" } });
      const { text } = await call((await serve(stream, { onError() {} })).url);
      expect(text).toContain('"error":{"name":"Error","message":"The node failed."}');
      expect(text).not.toMatch(/secret|SyntaxError/);
    }
  },
);

test("keeps a quiet stream open with comments", async () => {
  const heard = gate();
  const { url } = await serve(
    custom(() => heard.opened),
    { heartbeatMs: 5 },
  );
  const response = await fetch(url);
  heard.open();
  expect(await response.text()).toMatch(/^(:\n\n)+event: end\ndata: null\n\n$/);
});

test("a client that does not read holds the run back, and its leaving ends it", async () => {
  let steps = 0;
  const graph = new StateGraph({ text: {} })
    .addNode("talk", () => ({ text: String(steps++).repeat(200_000) }))
    .addEdge(START, "talk")
    .addConditionalEdges("talk", () => (steps < 2000 ? "talk" : END))
    .compile();
  const { url, served } = await serve(graph.stream({}, { recursionLimit: Infinity }));
  const [response] = await once(get(url), "response");
  let seen = -1;
  await vi.waitUntil(() => seen === (seen = steps) && served.response.writableNeedDrain, { timeout: 60_000 });
  expect(served.response.writableLength).toBeLessThan(1_000_000);
  response.destroy();
  await served.sent;
  expect(steps).toBeLessThan(500);
});

test("starts no run for a client that has left already", async () => {
  const [node, arrived, done] = [vi.fn(), gate(), gate()];
  const url = await listen(async (_request, response) => {
    arrived.open();
    await once(response, "close");
    await sendEventStream(response, custom(node));
    done.open();
  });
  const request = get(url).on("error", () => {});
  await arrived.opened;
  request.destroy();
  await done.opened;
  expect(node).not.toHaveBeenCalled();
});

test("a client that leaves stops the run over HTTP/2 too", async () => {
  const done = gate();
  const stream = custom((_state, { writer, signal }) => (writer(1), once(signal, "abort").then(() => {})));
  const server = createServer((_request, response) => void sendEventStream(response, stream).then(done.open));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const session = connect(`http://127.0.0.1:${(server.address() as any).port}`);
  onTestFinished(() => void (session.destroy(), server.close()));
  const request = session.request({ ":path": "/" });
  expect(String(await once(request, "data"))).toBe("data: 1\n\n");
  session.destroy();
  await done.opened;
});

test.each<[any, any, string]>([
  [flowOf(() => ({})).invoke({}), {}, "needs what graph.stream() gives"],
  [custom(() => {}), { heartbeatMs: 0 }, "`heartbeatMs` must be from 1"],
  [custom(() => {}), { heartbeat: 5 }, "Did you mean 'heartbeatMs'?"],
  [custom(() => {}), { event: "update" }, "`event` must be a function"],
])("refuses wrong arguments before it sends anything", async (stream, options, message) => {
  const { url, served } = await serve(stream, options);
  expect((await call(url)).status).toBe(500);
  expect((await failure(served.sent)).message).toContain(message);
});

test("refuses what is no response", async () => {
  await expect(
    sendEventStream(
      undefined as any,
      custom(() => {}),
    ),
  ).rejects.toThrow("needs a response");
});

test("masks what a tool threw, which the model still reads", async () => {
  const tools = [
    { name: "fails", invoke: () => Promise.reject(new Error("SELECT secret FROM secret")) },
    { name: "works", invoke: () => "fine" },
  ];
  let read: unknown;
  const graph = new StateGraph(MessagesAnnotation)
    .addNode("tools", toolNode(tools))
    .addNode("model", ({ messages }) => ((read = messages[1]!.content), {}))
    .addEdge(START, "tools")
    .addEdge("tools", "model")
    .compile();
  const ask = { role: "assistant", content: "", tool_calls: tools.map(({ name }) => ({ id: name, name, args: {} })) };
  const streamMode = ["values", "updates", "messages", "debug"] as const;
  const { text } = await call((await serve(graph.stream({ messages: [ask] }, { streamMode: [...streamMode] }))).url);
  expect(text).not.toMatch(/secret/);
  expect(text).toContain('"content":"Error: The tool failed."');
  expect(text).toContain('"content":"fine"');
  expect(read).toBe("Error: SELECT secret FROM secret");
});
