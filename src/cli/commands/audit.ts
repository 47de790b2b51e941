import { isDeepStrictEqual } from "node:util";
import type { EntityMetadata } from "typeorm";
import { quote } from "../../base/message-text";
import type { Guard } from "../../guard/index";
import { auditedEntities } from "../../guard/internal";
import { count } from "../../inspector/html/markup";
import type { Call, ExitCode } from "../call";
import { CallError, messageOf, unknownName } from "../call-error";
import type { Project } from "../project";
import { bar } from "../terminal";
import type { Terminal } from "../terminal";
import { wholeNumber } from "../usage";

const REDRAW_MS = 100;

interface CodeTally {
  readonly code: string;
  /** Rows, however many times each has it. */
  count: number;
  /** That of the first. */
  readonly message: string;
  readonly sampleIds: unknown[];
}

interface EntityTally {
  readonly entity: string;
  rows: number;
  invalidRows: number;
  codes: CodeTally[];
}

function entitiesFor(names: readonly string[], project: Project): EntityMetadata[] {
  const ruled = auditedEntities(project.needGuard());
  if (names.length === 0) return ruled.map(([own]) => own!);
  const all = project.dataSource.entityMetadatas.filter(({ name }) => !name.startsWith("StateGraph"));
  const known = all.map(({ name }) => name);
  const chosen = names.map((given) => {
    const entity = all.find(({ name }) => name === given) ?? all.find(({ tableName }) => tableName === given);
    if (!entity) throw unknownName("entity", given, known);
    if (ruled.flat().includes(entity)) return entity;
    throw new CallError(`The entity ${quote(given)} has no rules to audit.`);
  });
  return [...new Set(chosen)];
}

/** Rows are counted beforehand only if there is someone to watch. */
async function progressBar(
  terminal: Terminal,
  { connection, target, name }: EntityMetadata,
): Promise<(rows: number) => void> {
  if (!terminal.showsProgress) return () => undefined;
  const total = await connection.getRepository(target).count();
  let drawnAt = -Infinity;
  return (rows) => {
    if (performance.now() - drawnAt < REDRAW_MS && rows < total) return;
    drawnAt = performance.now();
    const share = total > rows ? rows / total : 1;
    terminal.progress(`${name} ${bar(share)}  ${count(rows)} of ${count(total, "row")}`);
  };
}

/** It keeps a few ids for each code and nothing for each row. A row's violations come one after the other. */
async function tally(guard: Guard, entity: EntityMetadata, samples: number, terminal: Terminal): Promise<EntityTally> {
  const result: EntityTally = { entity: entity.name, rows: 0, invalidRows: 0, codes: [] };
  const codes = new Map<string, CodeTally>();
  const draw = await progressBar(terminal, entity);
  const onProgress = (rows: number): void => draw((result.rows = rows));
  let row: { id: unknown; codes: Set<string> } | undefined;
  for await (const { entityId, code, message } of guard.audit(entity.target as string, { onProgress })) {
    if (!row || !isDeepStrictEqual(row.id, entityId)) {
      row = { id: entityId, codes: new Set() };
      result.invalidRows++;
    }
    if (row.codes.has(code)) continue;
    row.codes.add(code);
    if (!codes.has(code)) codes.set(code, { code, count: 0, message, sampleIds: [] });
    const found = codes.get(code)!;
    if (found.count++ < samples) found.sampleIds.push(entityId);
  }
  result.codes = [...codes.values()].sort((one, other) => other.count - one.count);
  return result;
}

function print(terminal: Terminal, { entity, rows, invalidRows, codes }: EntityTally): void {
  terminal.line(`${entity}: ${count(rows, "row")}, ${invalidRows > 0 ? `${count(invalidRows)} invalid` : "all valid"}`);
  const width = count(codes[0]?.count ?? 0).length;
  for (const { code, count: amount, message, sampleIds } of codes) {
    terminal.line(`  ${count(amount).padStart(width)}  ${code}: ${message}`);
    const ids = [...sampleIds.map(quote), ...(amount > sampleIds.length ? ["…"] : [])];
    if (sampleIds.length > 0) terminal.line(`  ${" ".repeat(width)}  ids: ${ids.join(", ")}`);
  }
}

export async function audit(call: Call, project: Project): Promise<ExitCode> {
  const { terminal, operands, switches, file } = call;
  const samples = wholeNumber(call, "samples", 100_000) ?? 5;
  const guard = project.needGuard();
  // A wrong name is reported without waiting for a database. Connecting reads the entities anew.
  await project.read();
  if (entitiesFor(operands, project).length === 0)
    throw new CallError(`No entity of ${quote(file.name)} has rules to audit.`);
  await file.connect();
  const entities: EntityTally[] = [];
  for (const entity of entitiesFor(operands, project)) {
    const found = await tally(guard, entity, samples, terminal).catch((cause: unknown) => {
      throw new CallError(`The audit of ${entity.name} stopped: ${messageOf(cause)}`, { cause });
    });
    entities.push(found);
    if (!switches.has("json")) print(terminal, found);
  }
  const ok = entities.every(({ invalidRows }) => invalidRows === 0);
  if (switches.has("json")) terminal.json({ ok, entities });
  return ok ? 0 : 1;
}
