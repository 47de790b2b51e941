import { ModelStateGraphError } from "../base/model-state-graph-error";

/** The DataSource cannot be worked with as it is: an untested driver, a wrong order of calls, a missing table. */
export class SetupError extends ModelStateGraphError {}

/**
 * Another write got there first. Nothing was changed: load the row again and decide anew. After a deadlock or a
 * serialization failure, the driver's error is the `cause`, and the whole transaction has to be tried again.
 */
export class WriteConflictError extends ModelStateGraphError {
  /** Absent if it was the database that reported the conflict, as a deadlock or a serialization failure. */
  readonly entityName: string | undefined;
  readonly entityId: unknown;
  /** The fields that changed meanwhile. */
  readonly fields: readonly string[];

  constructor(
    message: string,
    facts: { entityName?: string; entityId?: unknown; fields?: readonly string[] },
    options?: { cause?: unknown; code?: "write_conflict" | "version_mismatch" },
  ) {
    super(options?.code ?? "write_conflict", message, options);
    this.entityName = facts.entityName;
    this.entityId = facts.entityId;
    this.fields = facts.fields ?? [];
  }
}

/** The database ended the transaction after an error, which is the `cause`. None of it was stored. */
export class TransactionAbortedError extends ModelStateGraphError {
  constructor(cause: unknown) {
    const reason = cause instanceof Error ? cause.message : String(cause);
    super(
      "transaction_aborted",
      `This transaction has ended, and none of it is stored: ${reason}`,
      typeof cause === "string" ? {} : { cause },
    );
  }
}

/** A rule or a hook has taken too long. Its write has failed for it, unless this was only told to `onError`. */
export class RuleTimeoutError extends ModelStateGraphError {
  constructor(culprit: string, limitMs: number, isFatal: boolean) {
    const remedy = "Move slow work to afterCommit or outsideWrite(), and await nothing there that waits for this write";
    super(
      "rule_timeout",
      isFatal
        ? `${culprit} took more than ${limitMs} ms, so its write was undone. ${remedy}, or raise ruleTimeoutMs.`
        : `${culprit} still holds its write's locks after ${limitMs} ms. ${remedy}. ruleTimeoutMs sets a limit.`,
    );
  }
}

/** SQLite's one connection is held by a transaction that was started by hand and has gone quiet. */
export class ConnectionBusyError extends ModelStateGraphError {
  constructor(waitedMs: number) {
    super(
      "connection_busy",
      `A transaction opened with startTransaction() has held SQLite's one connection for ${waitedMs} ms without using ` +
        "it. Finish it, or make this call through its queryRunner.manager.",
    );
  }
}
