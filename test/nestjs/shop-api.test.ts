import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { promisify } from "node:util";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { call } from "../http/client";
import { backends } from "../support/databases";
import { tally, times } from "../support/outcomes";

const run = (file, args, env = process.env) => promisify(execFile)(file, args, { env }).catch((failure) => failure);

async function startShop(env) {
  const child = spawn(process.execPath, ["--import", "tsx", "examples/shop-api/main.ts"], { env });
  const exited = once(child, "exit");
  let errors = "";
  child.stderr.on("data", (text) => (errors += text));
  const stop = async (signal: NodeJS.Signals) => {
    child.kill(signal);
    await exited;
  };
  onTestFinished(() => stop("SIGKILL"));
  const [line] = await Promise.race([once(createInterface(child.stdout), "line"), exited]);
  expect(String(line), errors).toContain("Listening on ");
  const as = (user) => (path, body?, method?) => call(line.split(" ").at(-1) + path, body, { "x-user": user }, method);
  return { stop, ann: as("ann"), bob: as("bob"), mia: as("mia"), payments: as("payments"), errors: () => errors };
}

const order = (sku, quantity) => ({ email: "ann@example.com", lines: [{ sku, quantity }] });
const pointers = ({ status, body }) => [status, ...body.errors.map(({ pointer }) => pointer)];

describe.each(backends.filter(({ name }) => ["better-sqlite3", "PostgreSQL"].includes(name)))("on $name", (backend) => {
  test("the shop takes orders from draft to shipped, across a restart", async () => {
    const database = await backend.create(true);
    const { options } = database;
    onTestFinished(() => database.drop());
    const env = { ...process.env, PORT: "0", SHOP_DATABASE: options.url ?? options.database };
    const first = await startShop(env);
    let { ann, bob, mia, payments } = first;
    const reaches = (id, status) =>
      vi.waitUntil(async () => (await ann(`/orders/${id}`)).body.status === status, { timeout: 60_000 });

    expect((await ann("/orders", order("pen", 3))).body).toMatchObject({ id: 1, status: "draft" });
    const lines = [
      { sku: "pen", quantity: 1 },
      { sku: "yacht", quantity: 1 },
      { sku: "lamp", quantity: 0 },
    ];
    const refused = await ann("/orders/1", { email: "ann", lines }, "PATCH");
    expect(pointers(refused)).toEqual([422, "/email", "/lines/2/quantity", "/lines/1/sku"]);
    for (const junk of [null, 5, true, "text", [null], { a: 1 }]) {
      expect(pointers(await ann("/orders/1", { email: junk, lines: junk }, "PATCH")).slice(0, 2)).toEqual([
        422,
        "/email",
      ]);
    }
    const strays = [bob("/orders/1"), ann("/orders/1/actions/fly", {}), ann("/orders/x"), ann("/orders/9999999999")];
    expect((await Promise.all(strays)).map(({ status }) => status)).toEqual([404, 404, 400, 400]);

    // A small order is approved by the workers.
    expect((await ann("/orders/1/actions")).body).toEqual(["submit", "cancel"]);
    expect((await mia("/orders/1/actions/ship", {})).body).toMatchObject({
      status: 409,
      errors: [{ params: { allowed: ["review", "cancelled"] } }],
    });
    await ann("/orders/1/actions/submit", {});
    await reaches(1, "approved");
    expect(pointers(await ann("/orders/1", order("desk", 9), "PATCH"))).toEqual([409, "/lines"]);

    const webhook = { id: "evt_1", order: 1 };
    expect((await ann("/webhooks/payment", webhook)).status).toBe(403);
    const answers = await Promise.all(times(20, () => payments("/webhooks/payment", webhook)));
    expect(tally(answers.map(({ body }) => body.outcome))).toEqual({ applied: 1, already: 19 });
    await mia("/orders/1/actions/ship", {});
    expect((await payments("/webhooks/payment", webhook)).body).toEqual({ outcome: "already" });
    expect((await ann("/orders/1/history")).body.map(({ to, actorId }) => `${to} by ${actorId}`)).toEqual([
      "draft by ann",
      "review by ann",
      "approved by ann",
      "paid by payments",
      "shipped by mia",
    ]);

    // A large one waits for a manager.
    const { id } = (await ann("/orders", order("desk", 2))).body;
    await ann(`/orders/${id}/actions/submit`, {});
    await first.stop("SIGTERM");
    expect(first.errors()).toBe("");
    ({ ann, mia } = await startShop(env));
    expect((await ann(`/orders/${id}/actions`)).body).toEqual(["cancel"]);
    expect((await mia(`/orders/${id}/actions`)).body).toEqual(["approve", "reject", "cancel"]);
    expect((await ann(`/orders/${id}/approval`, { approved: true })).status).toBe(403);
    expect((await mia(`/orders/${id}/approval`, { approved: true })).body).toMatchObject({ status: "approved" });
    expect((await mia(`/orders/${id}/approval`, { approved: false })).body).toMatchObject({
      status: 409,
      errors: [{ code: "invalid_resume" }],
    });

    // Without the shared set-up, the command line would drop or miss our tables.
    const empty = await backend.create(true);
    onTestFinished(() => empty.drop());
    const cli = [
      "--import",
      "tsx",
      "node_modules/typeorm/cli.js",
      "schema:log",
      "-d",
      "examples/shop-api/data-source.ts",
    ];
    const [same, fresh] = await Promise.all([
      run(process.execPath, cli, env),
      run(process.execPath, cli, { ...env, SHOP_DATABASE: empty.options.url ?? empty.options.database }),
    ]);
    expect(same.stdout + same.stderr).toContain("Your schema is up to date");
    for (const table of ["transition", "thread", "checkpoint", "work"])
      expect(fresh.stdout).toContain(`"state_graph_${table}`);
  });
});

test("the shop compiles strictly", async () => {
  const { stdout, stderr } = await run("node_modules/.bin/tsc", ["-p", "examples/shop-api"]);
  expect(stdout + stderr).toBe("");
});

test("the built package, which is CommonJS, boots on NestJS 12, which is not", async () => {
  const { stdout, stderr } = await run(process.execPath, ["test/nestjs/v12/built-package.cjs"]);
  expect(stdout, stderr).toBe("12 422\n");
});
