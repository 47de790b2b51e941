import { existsSync } from "node:fs";
import type { DataSource } from "typeorm";

const CONNECT_TIMEOUT_MS = 10_000;

/** Switches off all that `initialize()` would change in the database, and has it give up on a silent server. */
export function connectAsVisitor({ options }: DataSource): void {
  const changes = { synchronize: false, migrationsRun: false, dropSchema: false, installExtensions: false };
  Object.assign(options, changes, { autoSave: false });
  if (options.type === "postgres" && !options.connectTimeoutMS) {
    Object.assign(options, { connectTimeoutMS: CONNECT_TIMEOUT_MS });
  }
}

/** The file of an embedded database, if it is missing. Connecting would create it. */
export function missingFileOf({ options }: DataSource): string | undefined {
  const { type, database, location } = options as { type: string; database?: unknown; location?: unknown };
  const file = type === "sqljs" ? location : type.includes("sqlite") ? database : undefined;
  const isPath = typeof file === "string" && !/^(:memory:|file:.*|)$/.test(file);
  return isPath && !existsSync(file) ? file : undefined;
}
