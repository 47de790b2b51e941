import type { WorkTable } from "./work-table";

/**
 * Brings every due time nearer, as if time had passed: by `mostMs`, or only until the next work is due. Gives by how
 * much, or `undefined` if nothing becomes due within `mostMs`. Leases stay as they are.
 */
export function passTime(table: WorkTable, mostMs: number): Promise<number | undefined> {
  const { names, path, dialect } = table;
  return table.atomically(async (connection) => {
    const { records } = await table.execute(
      connection,
      (bind) =>
        `SELECT MIN(${names.runAt}) - ${dialect.now(bind)} AS gap FROM ${path} WHERE ${names.status} = 'pending' AND ${names.runAt} > ${dialect.now(bind)}`,
    );
    const gap = Number((records[0] as { gap: unknown }).gap ?? Infinity);
    await table.execute(
      connection,
      (bind) =>
        `UPDATE ${path} SET ${names.runAt} = ${names.runAt} - ${bind(Math.min(gap, mostMs))} WHERE ${names.status} = 'pending'`,
    );
    return gap <= mostMs ? gap : undefined;
  });
}
