import { DataSource } from "typeorm";
import type { DataSourceOptions } from "typeorm";
import { createGuard } from "../guard/guard";
import type { Guard } from "../guard/guard";
import type { Container } from "../rules/rule";
import { checkStateGraphOptions, WIRING } from "./module-options";
import type { ModuleWiring, StateGraphOptions } from "./module-options";
import { ProviderContainer } from "./provider-container";

export interface Parts {
  readonly dataSource: DataSource;
  readonly guard: Guard;
}

/** The one set-up, so that the command line sees exactly the tables that the application uses. */
export function setUp(dataSource: DataSource, options: StateGraphOptions, container: Container): Parts {
  const guard = createGuard(dataSource, { ...options.guard, container });
  return { dataSource, guard };
}

/** A guarded DataSource for the TypeORM command line's data-source file. It starts no Nest application. */
export function createDataSource(
  typeOrmOptions: DataSourceOptions,
  options: StateGraphOptions & ModuleWiring = {},
): DataSource {
  checkStateGraphOptions("createDataSource", options, WIRING);
  return setUp(new DataSource(typeOrmOptions), options, new ProviderContainer(undefined)).dataSource;
}
