import type { DataSource } from "typeorm";

/** The driver's own connection. */
export function nativeOf<Native>({ driver }: DataSource): Native {
  return (driver as unknown as { databaseConnection: Native }).databaseConnection;
}

/** Runs statements past TypeORM, whose log and subscribers have no use for them. Tells whether they succeeded. */
export async function runNatively(dataSource: DataSource, sql: string): Promise<boolean> {
  const native = nativeOf<{ exec(sql: string, done?: (error: Error | null) => void): unknown }>(dataSource);
  try {
    if ((dataSource.options.type as string) === "sqlite")
      return await new Promise((tell) => native.exec(sql, (error) => tell(!error)));
    native.exec(sql);
    return true;
  } catch {
    return false;
  }
}
