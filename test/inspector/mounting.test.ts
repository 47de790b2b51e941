import express from "express";
import Fastify from "fastify";
import type { FastifyRequest } from "fastify";
import { createInspector } from "model-state-graph/inspector";
import { DataSource } from "typeorm";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { inNest } from "./mounts";
import { openShop, serve } from "./site";

let dataSource: DataSource;
const statements: string[] = [];
beforeAll(async () => {
  const logger = { logQuery: (sql) => statements.push(sql), logQueryError() {}, logSchemaBuild() {}, log() {} } as any;
  ({ dataSource } = await openShop((options) => new DataSource({ type: "sqljs", logger, ...options }), { orders: 3 }));
});
afterAll(() => dataSource.destroy());

const authorize = ({ headers }) => headers["x-role"] === "support";
const headers = { "x-role": "support" };
const ROW = "?view=row&graph=Order.status&id=1";

async function listening(handler) {
  const { url, close } = await serve(handler);
  onTestFinished(close);
  return url;
}

async function expectMounted(url: string) {
  expect((await fetch(url + ROW)).status).toBe(403);
  const response = await fetch(url + ROW, { headers });
  expect(response.headers.get("content-security-policy")).toContain("default-src 'none'");
  expect(await response.text()).toContain("Ask a manager");
  return response;
}

test("mounts in Express, with or without a last slash", async () => {
  const url = await listening(
    express().use("/admin/state", createInspector<express.Request>(dataSource, { authorize })),
  );
  await expectMounted(`${url}/admin/state`);
  await expectMounted(`${url}/admin/state/`);
});

test("answers through middleware whose writeHead gives nothing back", async () => {
  const inspector = createInspector(dataSource, { authorize });
  const url = await listening((request, response) => {
    const writeHead = response.writeHead.bind(response);
    response.writeHead = (...given) => {
      writeHead(...given);
    };
    return inspector(request, response);
  });
  await expectMounted(url);
});

test("mounts in Fastify, and keeps the headers that its hooks set", async () => {
  const app = Fastify();
  app.addHook("onRequest", async (_request, reply) => void reply.header("x-trace", "7"));
  app.get("/admin/state", createInspector<FastifyRequest>(dataSource, { authorize }));
  onTestFinished(() => app.close());
  const response = await expectMounted(`${await app.listen({ port: 0, host: "127.0.0.1" })}/admin/state`);
  expect(response.headers.get("x-trace")).toBe("7");
});

test("mounts in a NestJS controller", async () => {
  const { url, close } = await inNest(createInspector(dataSource, { authorize }));
  onTestFinished(close);
  await expectMounted(url);
});

test.each([
  [undefined, "needs `authorize`"],
  [{ authorize: true }, "needs `authorize`"],
  [{ authorize, tenant: undefined }, "`tenant` must be"],
  [{ authorize, tenantField: "shopId" }, "no `tenant`"],
  [{ authorize, redcat() {} }, "Did you mean 'redact'?"],
  [{ authorize, authorizeAction: true }, "`authorizeAction` must be"],
  [{ authorize, cacheMs: -1 }, "`cacheMs` must be"],
])("refuses the options %j", (options, message) => {
  expect(() => createInspector(dataSource, options as any)).toThrow(message);
});

test.each([
  ["a truthy answer", { authorize: () => "yes" }, 403],
  ["a promise of false", { authorize: async () => false }, 403],
  ["a request with no tenant", { tenant: () => undefined }, 403],
  ["an empty tenant", { tenant: async () => "" }, 403],
  ["an authorize that throws", { authorize: () => Promise.reject(new Error("secret")) }, 500],
  ["a redact that throws", { redact: () => JSON.parse("secret") }, 500],
  ["an async redact", { redact: async (value) => value }, 500],
])("shows nothing on %s", async (_name, options, status) => {
  const errors: unknown[] = [];
  const url = await listening(
    createInspector(dataSource, { authorize, onError: (error) => errors.push(error), ...(options as object) }),
  );
  const response = await fetch(url + ROW, { headers });
  expect([response.status, errors.length]).toEqual([status, status === 500 ? 1 : 0]);
  expect(await response.text()).not.toMatch(/acme|secret/);
});

test("only reads, and keeps counts for a while", async () => {
  const url = await listening(createInspector(dataSource, { authorize }));
  statements.length = 0;
  const graph = "?view=graph&graph=Order.status";
  const pages = ["", ROW, graph, graph, "?view=threads", "?view=thread&id=acme-chat", "?view=work"];
  const responses = await Promise.all(pages.map((page) => fetch(`${url}/${page}`, { headers, method: "HEAD" })));
  expect(responses.map(({ status }) => status)).toEqual(pages.map(() => 200));
  expect(statements.filter((sql) => !sql.startsWith("SELECT"))).toEqual([]);
  expect(statements.filter((sql) => /COUNT.*FROM "orders"/.test(sql))).toHaveLength(1);
  const post = await fetch(url, { method: "POST", headers });
  expect([post.status, post.headers.get("allow")]).toEqual([405, "GET, HEAD"]);
});

test("answers 503 until the DataSource is initialized, and says what to do with an empty one", async () => {
  const bare = new DataSource({ type: "sqljs" });
  const url = await listening(createInspector(bare, { authorize }));
  expect((await fetch(url, { headers })).status).toBe(503);
  await bare.initialize();
  expect(await (await fetch(url, { headers })).text()).toContain("no status graph and no flow");
});

test("says so when traffic is that of a recent period", async () => {
  const columns = "tableName, rowKey, field, isCreation, fromState, toState, forced, createdAt";
  await dataSource.query(
    `WITH RECURSIVE many(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM many WHERE n < 20005) INSERT INTO state_graph_transitions (${columns}) ` +
      `SELECT ${columns} FROM many, (SELECT * FROM state_graph_transitions WHERE toState = 'review' LIMIT 1)`,
  );
  const url = await listening(createInspector(dataSource, { authorize }));
  const html = await (await fetch(`${url}/?view=graph&graph=Order.status`, { headers })).text();
  expect(html).toContain("among the latest 20,000 history records");
  expect(html).toContain('<td class="number">20,000</td>');
});
