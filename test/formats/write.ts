// Writes the fixtures of a new version. See "Stored formats" in test/README.md.
import { existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { AIMessage } from "@langchain/core/messages";
import { withContext } from "model-state-graph";
import { Command, FileSaver, Send } from "model-state-graph/flows";
import { advanceTime } from "model-state-graph/testing";
import { server } from "../support/databases";
import { dumpRows } from "./dump";
import { checksumOf, folderOf, STATEMENT_END } from "./fixture-files";
import { beforeEdit, compileGraphs, everyKind, ODD_ID, on } from "./flows";
import { CONTEXT, FAR_PARCEL, HOUR, openShop, Order, Parcel, parcel } from "./shop";
import type { Shop } from "./shop";

async function pauseGraphs({ values, trip, batch }: ReturnType<typeof compileGraphs>) {
  const message = new AIMessage({ id: "m1", content: "Hi", tool_calls: [{ id: "c1", name: "find", args: { q: 1 } }] });
  await values.invoke({ kinds: everyKind(), message, edited: beforeEdit() }, on(ODD_ID));

  const { __interrupt__: questions } = await trip.invoke({}, on("trip"));
  const { id } = questions!.find(({ value }) => value === "Name?")!;
  await trip.invoke(new Command({ resume: { [id]: "Ann" } }), on("trip"));
  await trip.invoke({}, on("edited"));
  await trip.updateState(on("edited"), { log: ["edited"] });

  await trip.invoke(new Command({ update: { log: ["short cut"] }, goto: "car" }), on("failed")).catch(() => {});
  await batch.invoke({}, on("batch"));
}

async function fillShop({ dataSource, guard, threads, workers, orders, parcels, delivery, job, graphs }: Shop) {
  const { manager } = dataSource;
  const addOrder = async (note: string) => (await manager.save(Order, { note })).id;

  // Dead letters come first, since making them runs all that is due.
  await addOrder("keep");
  await withContext(CONTEXT, async () => orders.fire(await addOrder("paid"), "pay", { idempotencyKey: "evt_1" }));
  workers.handle("receipt", () => Promise.reject(new RangeError("No paper")));
  await advanceTime(workers, 49 * HOUR);

  await pauseGraphs(graphs);
  // One at a time: on MySQL, TypeORM mixes up the keys of the objects that one `insert` is given.
  for (const row of [parcel(1), parcel(2), parcel(3), FAR_PARCEL]) await manager.insert(Parcel, { ...row });
  await guard.withoutRules("repair", () => parcels.transition(FAR_PARCEL, "labelled"));
  for (const subject of [parcel(1), parcel(2)]) {
    await threads.run((await withContext(CONTEXT, () => threads.start(delivery, { subject }))).id);
  }
  await threads.run((await threads.start(job, { metadata: { sleeps: true } })).id);
  await threads.start(job, { metadata: { crashes: true } });
}

/** What is added while a worker is stuck, so that none of it is run. */
async function addDueWork({ dataSource, threads, orders, delivery, graphs }: Shop) {
  await withContext(CONTEXT, async () => {
    await dataSource.manager.insert(Order, [{ note: "expires" }, { note: "is paid in time" }]);
    await orders.transition((await dataSource.manager.save(Order, { note: "has a receipt due" })).id, "paid");
  });
  await threads.start(delivery, { subject: parcel(3) });
  await threads.start(graphs.values, { id: "input", input: { kinds: everyKind() } });
  const command = new Command({ update: { log: ["sent"] }, goto: [new Send("hotel", { city: "Bern" })] });
  await graphs.trip.invoke(new Command({ goto: "budget" }), on("command"));
  await threads.start(graphs.trip, { id: "command", input: command });
}

/** The database as a crash leaves it: a worker is in the middle of a step. */
async function dumpShop(connection: object): Promise<string> {
  let arrive!: () => void;
  let release!: () => void;
  const arrived = new Promise<void>((done) => (arrive = done));
  const released = new Promise<void>((done) => (release = done));
  const shop = await openShop(connection, { failing: true, work: () => (arrive(), released) });
  const { dataSource, guard, workers } = shop;
  try {
    const tables = (await dataSource.driver.createSchemaBuilder().log()).upQueries.map(({ query }) => query);
    const triggers = guard.triggerSql().up;
    for (const statement of [...tables, ...triggers]) await dataSource.query(statement);
    await fillShop(shop);
    const round = workers.runDue();
    await Promise.race([arrived, round]);
    while ((await workers.list({ kind: "thread", status: "running" })).length > 1);
    const stopped = workers.stop();
    await addDueWork(shop);
    const rows = await dumpRows(dataSource);
    release();
    await stopped;
    return [...tables, ...rows, ...triggers].map((statement) => statement + STATEMENT_END).join("");
  } finally {
    release();
    await dataSource.destroy();
  }
}

async function dumpOnServer(type: string, url: string): Promise<string> {
  const database = await server(type, type, url).create();
  return dumpShop(database.options).finally(() => database.drop());
}

async function main([version = "", ...urls]: string[]) {
  if (!/^\d+$/.test(version)) {
    throw new Error("Usage: npx tsx test/formats/write.ts <version> postgres://… mariadb://… mysql://…");
  }
  const folder = folderOf(version);
  if (existsSync(folder)) throw new Error(`Version ${version} exists, and is never written again. Take the next one.`);
  mkdirSync(folder);
  try {
    for (const format of ["json", "yaml"] as const) {
      await pauseGraphs(compileGraphs(new FileSaver(join(folder, format), { format }), { failing: true }));
    }
    writeFileSync(join(folder, "sqlite.sql"), await dumpShop({ type: "sqljs" }));
    for (const url of urls) {
      const type = new URL(url).protocol.slice(0, -1);
      writeFileSync(join(folder, `${type}.sql`), await dumpOnServer(type, url));
    }
  } catch (error) {
    rmSync(folder, { recursive: true });
    throw error;
  }
  console.log(`Add to RELEASED in files.test.ts:\n  ${version}: "${checksumOf(version)}",`);
}

main(process.argv.slice(2)).catch((error: unknown) => {
  console.error(error);
  process.exitCode = 1;
});
