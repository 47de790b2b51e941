import { randomUUID } from "node:crypto";
import { DataSource } from "typeorm";
import { backendNamed } from "../choices";
import { serve } from "../apart";
import type { Work } from "../apart";
import { engines } from "./engines";
import type { Engine, EngineName } from "./engines";

export type Setting = { readonly engine: EngineName } & (
  | { readonly backend: string; readonly steps: number }
  /** A database that only this engine reads. The first process fills it with this many threads of one step. */
  | { readonly options: object; readonly threads: number }
);

/** How many different threads are read. Each turn reads them all, so the figure is not the disk's. */
const READ = 200;
/** Copies are numbered from here, so that their ids sort in the order in which they are stored. */
const FIRST_COPY = 1_000_000;

async function runner(name: EngineName, backend: string, steps: number): Promise<Work> {
  const database = await backendNamed(backend).create(true);
  const dataSource = new DataSource({ ...database.options, synchronize: true });
  const engine = await engines[name](dataSource, { steps });
  let taken = 0;
  return {
    call: () => ((taken += steps), engine.run(randomUUID())),
    async finish() {
      const [{ stored }] = await dataSource.query(`SELECT COUNT(*) AS stored FROM ${engine.stepTable}`);
      await engine.close?.();
      await dataSource.destroy();
      await database.drop();
      if (Number(stored) < taken) throw new Error(`${name} stored ${stored} of ${taken} steps`);
    },
  };
}

async function reader(name: EngineName, options: object, threads: number): Promise<Work> {
  const dataSource = new DataSource({ ...(options as any), synchronize: true });
  const engine = await engines[name](dataSource, { steps: 1 });
  const isFilled = (await dataSource.query(`SELECT 1 FROM ${engine.stepTable} LIMIT 1`)).length > 0;
  // Every process runs a thread, as one that reads them would have. That turns async context on.
  const seed = randomUUID();
  await engine.run(seed);
  if (!isFilled) await multiply(dataSource, engine, seed, threads);
  return {
    call: (index) => engine.read!(`copy ${FIRST_COPY + (((index % READ) * 7919) % threads)}`),
    finish: () => Promise.resolve(engine.close?.()).then(() => dataSource.destroy()),
  };
}

/** Copies a thread as `copy 1000000`, `copy 1000001` and so on. */
async function multiply(dataSource: DataSource, engine: Engine, seed: string, count: number): Promise<void> {
  for (const [table, idColumn] of Object.entries(engine.threadColumns!)) {
    const [row] = await dataSource.query(`SELECT * FROM ${table} LIMIT 1`);
    const names = Object.keys(row).map((name) => `"${name}"`);
    const values = names.map((name) => (name === `"${idColumn}"` ? "'copy ' || n" : name));
    await dataSource.query(
      `WITH RECURSIVE numbers (n) AS ` +
        `(SELECT ${FIRST_COPY} UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < ${FIRST_COPY + count}) ` +
        `INSERT INTO ${table} (${names.join()}) SELECT ${values.join()} FROM numbers, ${table} WHERE "${idColumn}" = '${seed}'`,
    );
  }
  await dataSource.query("ANALYZE");
}

serve((setting: Setting) =>
  "steps" in setting
    ? runner(setting.engine, setting.backend, setting.steps)
    : reader(setting.engine, setting.options, setting.threads),
);
