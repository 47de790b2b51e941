import { EntityManager } from "typeorm";
import type { DataSource } from "typeorm";
import type { Backend } from "../support/databases";

/** Tells which way the guard has sent a save or a transition, from its statements and from what it asked of TypeORM. */
export class Ways {
  private statements: string[] = [];
  private hasAskedTypeorm = false;

  constructor(dataSource: DataSource) {
    dataSource.logger.logQuery = (sql) => void this.statements.push(sql);
    watched.set(dataSource, () => (this.hasAskedTypeorm = true));
  }

  /** Makes the call, and notes its way if it has succeeded and updated a row. */
  async of<T>(method: "save" | "transition", call: () => Promise<T>, note: (way: string) => void) {
    [this.statements, this.hasAskedTypeorm] = [[], false];
    const result = await call();
    const isLocked = this.statements.some((sql) => /^(START TRANSACTION|BEGIN|SAVEPOINT)/.test(sql));
    const unlocked = this.statements[0]?.startsWith("SELECT") ? "after a read" : "without a read";
    const way = this.hasAskedTypeorm ? "the general way" : isLocked ? "under the lock" : unlocked;
    if (this.statements.some((sql) => /^(WITH moved|UPDATE)/.test(sql))) note(`way: ${method} ${way}`);
    return result;
  }
}

export const waysOn = (kind: Backend["kind"]) => [
  "way: save the general way",
  ...["save", "transition"].flatMap((method) => [
    `way: ${method} under the lock`,
    ...(kind === "postgres" ? [`way: ${method} after a read`, `way: ${method} without a read`] : []),
  ]),
];

const watched = new WeakMap<DataSource, () => void>();
const save = Reflect.get(EntityManager.prototype, "save");
EntityManager.prototype.save = function (this: EntityManager, ...parameters: any[]) {
  watched.get(this.connection)?.();
  return Reflect.apply(save, this, parameters);
};
