import type { GuardedTable } from "../tables/guarded-table";
import type { Key } from "../tables/table-key";

/* A key as one text that both SQL and we can make: the hex digits of its parts, with colons between them. */

/** `qualifier` is the escaped name that the table goes by, with its dot. */
export function keyCodeSql({ key, driver, database }: GuardedTable, qualifier: string): string {
  const { dialect } = database;
  const parts = key.columns.map((column, at) => {
    const name = qualifier + driver.escape(column.databaseName);
    const isBytes = key.selections[at] === key.names[at];
    return dialect.inserts.hex(isBytes ? name : dialect.keyAsText(name, column), isBytes);
  });
  return dialect.inserts.concat(parts.flatMap((part) => ["':'", part]).slice(1));
}

export function encodeKey(key: Key): string {
  return key.length === 1 ? toHex(key[0]!) : key.map(toHex).join(":");
}

export function decodeKeys({ key }: GuardedTable, codes: Iterable<string>): Key[] {
  const areBytes = key.selections.map((selection, at) => selection === key.names[at]);
  const decode = (part: string, at: number): Key[number] => (areBytes[at] ? Buffer.from(part, "hex") : textOf(part));
  return Array.from(codes, (code) => (areBytes.length === 1 ? [decode(code, 0)] : code.split(":").map(decode)));
}

/* Most keys are short numbers, for which a Buffer costs several times as much. A digit's code is 3 and the digit. */

function toHex(part: Key[number]): string {
  if (typeof part !== "string" || !/^\d{1,12}$/.test(part)) return Buffer.from(part).toString("hex");
  let hex = "";
  for (const digit of part) hex += `3${digit}`;
  return hex;
}

function textOf(hex: string): string {
  if (!/^(?:3\d){1,12}$/.test(hex)) return Buffer.from(hex, "hex").toString();
  let text = "";
  for (let at = 1; at < hex.length; at += 2) text += hex[at];
  return text;
}
