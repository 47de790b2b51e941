import type { Guard } from "model-state-graph";
import { DataSource } from "typeorm";
import { countedUuidsSql } from "./counted-uuids";
import { defineEntities, markDecorators } from "./entities";
import type { Classes } from "./entities";
import { LazyLoads } from "./lazy-loads";
import { defineSubscriber } from "./listeners";
import type { Hear } from "./listeners";
import { guardAll } from "./rules";
import type { Mode } from "./rules";
import type { Schema } from "./schema";
import { Tables } from "./tables";
import { Ways } from "./ways";

/** A schema's classes and DataSource, with a guard in that mode or with none. */
export class Application {
  readonly classes: Classes;
  readonly dataSource: DataSource;
  readonly guard: Guard | undefined;
  readonly lazyLoads: LazyLoads;
  readonly ways: Ways;
  tables!: Tables;
  hear: Hear = () => {};
  /** Called only where there is no guard. */
  beforeQuery = () => {};
  rulesRun = 0;
  violations = 0;

  constructor(
    readonly schema: Schema,
    options: object,
    mode?: Mode,
  ) {
    const hear: Hear = (...heard) => this.hear(...heard);
    this.classes = defineEntities(schema, hear);
    this.dataSource = new DataSource({
      ...(options as any),
      ...(schema.kind === "postgres" && { installExtensions: false, extra: { options: "-c synchronous_commit=off" } }),
      ...(schema.kind === "mariadb" && { multipleStatements: true }),
      entities: Object.values(this.classes),
      subscribers: schema.subscriber ? [defineSubscriber(hear)] : [],
    });
    this.lazyLoads = new LazyLoads(this.dataSource);
    this.ways = new Ways(this.dataSource);
    const reports = {
      onRule: () => this.rulesRun++,
      onViolation: () => this.violations++,
      onError: (error) => hear("onError", { error: String(error) }),
    };
    this.guard = mode && guardAll(this.dataSource, schema, this.classes, mode, reports);
  }
}

export type Twins = Record<Mode | "plain", Application>;

/** Opens the three applications for the length of `use`. On a server they take turns on the same tables. */
export async function withTwins<T>(schema: Schema, options: object, use: (twins: Twins) => Promise<T>): Promise<T> {
  const forgetDecorators = markDecorators();
  const twins = {
    accept: new Application(schema, options, "accept"),
    report: new Application(schema, options, "report"),
    plain: new Application(schema, options),
  };
  try {
    for (const twin of Object.values(twins)) {
      const { dataSource } = twin;
      twin.tables = new Tables(await dataSource.initialize(), schema);
      if (!twin.guard) dataSource.subscribers.push({ beforeQuery: () => twin.beforeQuery() });
      if (twin !== twins.accept && schema.kind !== "sqlite") continue;
      if (schema.kind === "postgres") await dataSource.query(countedUuidsSql);
      await dataSource.synchronize(true);
    }
    return await use(twins);
  } finally {
    for (const { dataSource } of Object.values(twins)) if (dataSource.isInitialized) await dataSource.destroy();
    forgetDecorators();
  }
}
