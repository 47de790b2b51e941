import type { DataSource } from "typeorm";
import { Application } from "../inspector/charts/application";
import type { Call, ExitCode } from "./call";
import { audit } from "./commands/audit";
import { check } from "./commands/check";
import { diagram } from "./commands/diagram";
import { inspect } from "./commands/inspect";
import { learn } from "./commands/learn";
import { triggers } from "./commands/triggers";
import { Project } from "./project";

const COMMANDS = { learn, check, diagram, audit, triggers, inspect };

/** Whether this copy of the package has set anything up on the DataSource. */
export function knows(dataSource: DataSource): boolean {
  return !new Application(dataSource).isEmpty;
}

export async function run(call: Call): Promise<ExitCode> {
  const { dataSource } = call.file;
  try {
    return await COMMANDS[call.command](call, new Project(call.file));
  } finally {
    if (dataSource.isInitialized) await dataSource.destroy().catch(() => undefined);
  }
}
