import type { Query } from "../parameters";
import type { DriverFailure } from "./dialect";
import type { ColumnMetadata } from "../typeorm/internals";

/** One reason for a trigger to refuse a row. */
export interface TriggerCheck {
  /** A condition on OLD and NEW. */
  readonly when: string;
  /** The start of the error's message. The old and the new value follow it, as a JSON list. */
  readonly heading: string;
  /** The two values as text, in SQL. `from` is absent for a new row. */
  readonly from: string | undefined;
  readonly to: string;
  /** The values that are worth naming where a message cannot be computed. */
  readonly known: readonly string[];
}

/** The triggers of one table. */
export interface TriggerPlan {
  /** Of letters, digits and underscores only. */
  readonly name: string;
  /** Escaped, with its qualifier. */
  readonly table: string;
  /** Escaped and followed by a dot, or empty. */
  readonly qualifier: string;
  /** Stands in each trigger's text, so that an outdated one can be told. */
  readonly fingerprint: string;
  /** The status columns, by their names in the database. */
  readonly columns: readonly string[];
  readonly onInsert: readonly TriggerCheck[];
  readonly onUpdate: readonly TriggerCheck[];
}

/**
 * How a database spells the triggers that guard a status column. They run after the row is written, because an upsert
 * also fires the triggers before an insert for a row that it goes on to update.
 */
export interface TriggerDialect {
  literal(text: string): string;
  /** A column's value as text that compares by its exact characters. */
  asText(sql: string): string;
  /** A number made of a text's bytes, if grouping is much slower with a `MIN` or `MAX` of `asText` than of that. */
  asChecksum?(sql: string): string;
  /** As `asText`, for a column of numbers: without the zeros that its type pads them with. */
  asNumeral(sql: string, column: ColumnMetadata, kind: string): string;
  create(plan: TriggerPlan): string[];
  drop(plan: TriggerPlan): string[];
  /** Statements that the triggers of all tables rely on. */
  readonly shared?: { readonly create: string[]; readonly drop: string[] };
  /** The text of each of the plan's triggers that is there and switched on. */
  installed(query: Query, plan: TriggerPlan, qualifier: string | undefined): Promise<string[]>;
  /** Switches the triggers off for this transaction alone, and gives the statement that switches them on again. */
  lift(query: Query): Promise<string | undefined>;
  /** The message, if a trigger raised this failure. */
  raised(failure: DriverFailure): string | undefined;
}

export const TRIGGER_EVENTS = [
  ["INSERT", "onInsert"],
  ["UPDATE", "onUpdate"],
] as const;

export function triggerNames({ name }: TriggerPlan): string[] {
  return TRIGGER_EVENTS.map(([event]) => `${name}_${event.toLowerCase()}`);
}
