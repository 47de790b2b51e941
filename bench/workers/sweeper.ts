import { serve } from "../apart";
import { openShop, Order } from "./shop";

/** A database that only this contender sweeps. Its first process fills it with timers that are not due. */
export interface Setting {
  readonly options: object;
  /** A multiple of 1,000, up to 1,000,000. */
  readonly timers: number;
}

serve(async ({ options, timers }: Setting) => {
  const after = { pending: { ms: 48 * 3_600_000, to: "cancelled" } };
  const { dataSource, workers, add } = await openShop(options, {}, after);
  if (!(await dataSource.manager.exists(Order))) {
    await add(1000);
    const names = ["nonce", "kind", "name", "route", "status", "attempts", "body", "createdAt"]
      .map((name) => dataSource.driver.escape(name))
      .join();
    const [lane, runAt] = ["lane", "runAt"].map((name) => dataSource.driver.escape(name));
    // Copies of the real timers, each in a lane of its own.
    await dataSource.query("CREATE TABLE seeds AS SELECT * FROM state_graph_work");
    await dataSource.query(
      `INSERT INTO state_graph_work (${names}, ${lane}, ${runAt}) SELECT ${names}, copies.n * 1000 + seeds.id, ${runAt} + copies.n * 1000 ` +
        `FROM (SELECT id AS n FROM seeds WHERE id < ${timers / 1000}) copies CROSS JOIN seeds`,
    );
    const { scheduled } = (await workers.stats()).timers;
    if (scheduled !== timers) throw new Error(`There are ${scheduled} timers`);
  }
  return { call: () => workers.runDue(), finish: () => dataSource.destroy() };
});
