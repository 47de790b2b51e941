import { DataSource } from "typeorm";
import type { DataSourceOptions } from "typeorm";
import { createGuard } from "../guard/index";
import type { Guard } from "../guard/index";
import type { Container } from "../rules/rule";
import { createThreads } from "../threads/index";
import type { Threads } from "../threads/internal";
import { createWorkers } from "../workers/index";
import type { Workers } from "../workers/internal";
import { checkStateGraphOptions, WIRING } from "./module-options";
import type { ModuleWiring, StateGraphOptions } from "./module-options";
import { ProviderContainer } from "./provider-container";

export interface Parts {
  readonly dataSource: DataSource;
  readonly guard: Guard;
  readonly threads: Threads | undefined;
  readonly workers: Workers | undefined;
}

/** The one set-up, so that the command line sees exactly the tables that the application uses. */
export function setUp(dataSource: DataSource, options: StateGraphOptions, container: Container): Parts {
  const guard = createGuard(dataSource, { ...options.guard, container });
  const threads = options.threads && createThreads(dataSource, options.threads);
  const { start: _start, ...workersOptions } = options.workers ?? {};
  const workers = options.workers && createWorkers(dataSource, workersOptions);
  return { dataSource, guard, threads, workers };
}

/**
 * A guarded DataSource for the TypeORM command line's data-source file. It starts no Nest application. Give it the
 * options that the application uses, so that `migration:generate` sees the same tables.
 *
 * Migrations run no rules and no decorated methods. Any other write rejects with `missing_provider` if it may need a
 * rule that has dependencies, so seed scripts should use `NestFactory.createApplicationContext`.
 *
 * @example
 * ```ts
 * export default createDataSource({ ...options, entities: [Order] }, { workers: {} });
 * ```
 */
export function createDataSource(
  typeOrmOptions: DataSourceOptions,
  options: StateGraphOptions & ModuleWiring = {},
): DataSource {
  checkStateGraphOptions("createDataSource", options, WIRING);
  return setUp(new DataSource(typeOrmOptions), options, new ProviderContainer(undefined)).dataSource;
}
