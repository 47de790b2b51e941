const BEGINS = /^(?:\s|--[^\n]*\n|\/\*(?:[^*]|\*(?!\/))*\*\/)*(?:begin|start\s+transaction)\b/i;
const END = String.raw`\s*(?:commit|rollback|end|abort)(?:\s+(?:work|transaction))?\s*;?\s*$`;
const ENDS = new RegExp(`^${END}`, "i");
const ENDS_AT_LAST = new RegExp(`;${END}`, "i");
export const ONLY_BEGINS = /^\s*(?:begin|start\s+transaction)(?:\s[\w\s,]*)?;?\s*$/i;
const ON_ROWS = /^(?:SELECT|UPDATE|INSERT|DELETE|WITH) /;

/** Most statements read or write rows. One that starts so has no bearing on where a transaction begins or ends. */
export function isOnRows(sql: string): boolean {
  return ON_ROWS.test(sql);
}

/** The method of a runner that does what this statement does, if all it does is begin or end a transaction. */
export function methodFor(sql: string): `${"start" | "commit" | "rollback"}Transaction` | undefined {
  if (ONLY_BEGINS.test(sql)) return "startTransaction";
  if (!ENDS.test(sql)) return undefined;
  return /rollback|abort/i.test(sql) ? "rollbackTransaction" : "commitTransaction";
}

/**
 * Whether the server may hold a transaction on one connection. It goes by what was sent and answered, since TypeORM's
 * own count says nothing of a statement whose answer never came.
 */
export class ServerTransaction {
  mayBeOpen = false;
  /** The COMMIT or ROLLBACK that is waiting for its answer. It never rejects. */
  ending: Promise<void> | undefined;
  private begun = 0;

  /** Hears of every statement that is sent. */
  watch(sql: string, answer: Promise<unknown>): void {
    if (isOnRows(sql)) return;
    const begins = BEGINS.test(sql);
    if (begins) {
      this.mayBeOpen = true;
      this.begun++;
    }
    if (!this.mayBeOpen || !(begins ? ENDS_AT_LAST : ENDS).test(sql)) return;
    const { begun } = this;
    const settle = (hasEnded: boolean): void => {
      if (hasEnded && this.begun === begun) this.mayBeOpen = false;
      if (this.ending === ending) this.ending = undefined;
    };
    const ending = (this.ending = answer.then(
      () => settle(true),
      () => settle(false),
    ));
  }
}
