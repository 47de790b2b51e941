import { createGuard } from "model-state-graph";
import type { GuardOptions } from "model-state-graph";
import { DataSource } from "typeorm";
import { afterAll, afterEach, beforeAll, describe } from "vitest";
import { backends, plainSql } from "./databases";
import type { Backend } from "./databases";

export interface OpenOptions extends GuardOptions {
  /** More options for the DataSource. */
  source?: object;
  /** Leaves the tables as they are, as a second process would. */
  join?: boolean;
  /** Stays open until the suite ends, not just the test. */
  keep?: boolean;
  /** Runs between `createGuard` and `initialize`. */
  prepare?: (dataSource: DataSource, guard: ReturnType<typeof createGuard>) => unknown;
}

export type Opened = Awaited<ReturnType<Lab["open"]>>;

/** One database on one back end, for the length of a suite. */
export class Lab {
  options: any;
  readonly sources = new Map<DataSource, boolean>();

  constructor(readonly backend: Backend) {}

  get kind() {
    return this.backend.kind;
  }

  /** A DataSource with no guard, not yet initialized. It is closed after the test. */
  source(options: object, keep = false) {
    const dataSource = new DataSource({ ...this.options, ...options });
    this.sources.set(dataSource, keep);
    return dataSource;
  }

  /** A guarded DataSource on empty tables. */
  async open(entities: unknown[], { source, join, keep, prepare, ...options }: OpenOptions = {}) {
    const dataSource = this.source({ entities, dropSchema: !join, synchronize: !join, ...source }, keep);
    const guard = createGuard(dataSource, options);
    prepare?.(dataSource, guard);
    await dataSource.initialize();
    const sql = plainSql(dataSource, this.kind);
    const column = async (text: string, ...parameters: unknown[]) =>
      (await sql(text, ...parameters)).map((row) => Object.values(row)[0] as any);
    const count = async (from: string, ...parameters: unknown[]) =>
      Number((await column(`SELECT COUNT(*) FROM ${from}`, ...parameters))[0]);
    return { dataSource, manager: dataSource.manager, guard, sql, column, count };
  }

  async close(kept: boolean) {
    for (const [dataSource, keep] of this.sources) {
      if (keep && !kept) continue;
      this.sources.delete(dataSource);
      if (dataSource.isInitialized) await dataSource.destroy();
    }
  }
}

/** Runs a suite on every back end, or with `only` on those that it applies to. `shared` ones take two connections. */
export function eachBackend(
  title: string,
  suite: (lab: Lab) => void,
  { shared = false, only = (_backend: Backend): boolean => true } = {},
) {
  const chosen = backends.filter((backend) => only(backend) && (backend.canShare || !shared));
  if (chosen.length === 0) describe.skip(`${title} (needs a server that is not configured)`, () => {});
  for (const backend of chosen) {
    describe(`${title}, on ${backend.name}`, () => {
      const lab = new Lab(backend);
      let database: Awaited<ReturnType<Backend["create"]>>;
      beforeAll(async () => {
        database = await backend.create(shared);
        lab.options = database.options;
      });
      afterEach(() => lab.close(false));
      afterAll(async () => {
        await lab.close(true);
        await database.drop();
      });
      suite(lab);
    });
  }
}

export const onServers = { only: ({ kind }: Backend) => kind !== "sqlite" };
export const onSqlite = { only: ({ kind }: Backend) => kind === "sqlite" };
export const onPostgres = { only: ({ kind }: Backend) => kind === "postgres" };
export const onMariadb = { only: ({ kind }: Backend) => kind === "mariadb" };
