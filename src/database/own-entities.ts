import type { DataSource, DataSourceOptions, EntityMetadata, EntitySchema, NamingStrategyInterface } from "typeorm";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { quote } from "../base/message-text";
import { SetupError } from "./database-errors";
import type { Dialect } from "./dialects/dialect";
import { dialectNamed } from "./dialects/dialect-of";

/** A DataSource's options, or the two of them that our entities depend on. In NestJS's, `type` is optional. */
export type EntityListOptions =
  | DataSourceOptions
  | { readonly type?: string | undefined; readonly namingStrategy?: NamingStrategyInterface | undefined };

/** Some of this package's entities, and the name of the function that gives them to an application. */
export interface EntityList {
  readonly name: string;
  readonly schemas: readonly EntitySchema[];
  /** The workers have nothing to join in it, so it may come after them. */
  readonly mayFollowWorkers?: boolean;
  /** Those that only some applications need. It is asked once their entities are read. */
  readonly optional?: () => readonly EntitySchema[];
}

export function dialectForList(list: string, options: EntityListOptions): Dialect {
  if (typeof options?.type === "string") return dialectNamed(options.type);
  throw new InvalidArgumentError("options", `${list} needs the DataSource's options, with their \`type\`.`);
}

export function metadataNamed({ entityMetadatas }: DataSource, { options }: EntitySchema): EntityMetadata[] {
  return entityMetadatas.filter(({ name }) => name === options.name);
}

/** Throws unless the DataSource has read each entity of the list, as its own options would give it. */
export function checkListed(dataSource: DataSource, { name, schemas }: EntityList): void {
  const missing = schemas.filter((schema) => metadataNamed(dataSource, schema).length === 0);
  if (missing.length > 0) {
    throw new SetupError(
      "missing_entity",
      `The DataSource was initialized without ${missing.map(({ options }) => options.name).join(", ")}. ` +
        `Add \`...${name}(options)\` to its \`entities\`, where \`options\` are the DataSource's.`,
    );
  }
  const wrong = schemas.find((schema) => !isMadeFrom(metadataNamed(dataSource, schema), schema));
  if (!wrong) return;
  throw new SetupError(
    "wrong_entity",
    `The entity ${wrong.options.name} does not fit this DataSource. List \`...${name}(options)\` once, ` +
      `with the type ${quote(dataSource.options.type)} and the DataSource's \`namingStrategy\`.`,
  );
}

function isMadeFrom([metadata, ...others]: EntityMetadata[], { options }: EntitySchema): boolean {
  return (
    others.length === 0 &&
    metadata!.columns.length === Object.keys(options.columns).length &&
    metadata!.columns.every(({ propertyName, type, collation }) => {
      const expected = options.columns[propertyName];
      return expected?.type === type && expected.collation === collation;
    })
  );
}
