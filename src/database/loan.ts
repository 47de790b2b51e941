import type { Connection } from "./connection";

/** Marks a scope in which the DataSource hands out this connection instead of one from its pool. */
export class Loan {
  /** How many transactions were open when it began. They are the lender's to end. */
  readonly depth: number;

  constructor(readonly connection: Connection) {
    this.depth = connection.depth;
  }
}
