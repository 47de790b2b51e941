import type { Bind } from "../parameters";

/** SQL that compares a row with what the program remembers of it, so that a write need not read it first. */
export interface RowComparison {
  /** Holds where these columns, as text, have these values. The values are not sent, so no log shows them. */
  hasTexts(columns: readonly string[], texts: readonly (string | null)[], bind: Bind): string;
  /** Holds where the driver would read this time from the column. */
  hasTime(column: string, time: Date, bind: Bind): string;
  /** Holds if an UPDATE of this table that gives no row has done nothing else either. */
  updatesPlainly(tablePath: string, bind: Bind): string;
}
