import type { EntityManager, QueryRunner } from "typeorm";
import { lateCallsOn } from "../transactions/late-calls";
import { Link, linkOf } from "../transactions/link";
import type { Scope } from "../transactions/scope";
import type { TrackedConnection } from "../transactions/tracked-connection";

const prototypes = new WeakMap<TrackedConnection, object>();

/** Makes a runner that works on another's connection. */
export function borrowRunner(connection: TrackedConnection, home: Scope | undefined): Link {
  if (!prototypes.has(connection)) prototypes.set(connection, prototypeFor(connection));
  return new Link(Object.create(prototypes.get(connection)!) as QueryRunner, connection, true, home);
}

function prototypeFor({ runner: real, access, dataSource }: TrackedConnection): object {
  return Object.create(real, {
    // Most such runners are never asked for their manager. A new one makes itself the runner's own.
    manager: {
      get(this: QueryRunner) {
        return linkOf(this)!.manager ?? dataSource.createEntityManager(this);
      },
      set(this: QueryRunner, manager: EntityManager) {
        linkOf(this)!.manager = manager;
      },
    },
    isTransactionActive: {
      get(this: QueryRunner) {
        const link = linkOf(this)!;
        const late = lateCallsOn(this);
        if (late || link.mayRollBack) return late?.isTransactionActive ?? true;
        if (link.loan) return link.isInTransaction;
        return real.isTransactionActive && (access.isHolder(link) || link.isInTransaction);
      },
    },
    // A lent runner outlives the write's.
    isReleased: {
      get(this: QueryRunner) {
        return !linkOf(this)!.loan && real.isReleased;
      },
    },
    connect: {
      writable: true,
      value(this: QueryRunner) {
        const link = linkOf(this)!;
        const late = lateCallsOn(this);
        if (late) return late.use((runner) => runner.connect(), false);
        access.beforeStart(link);
        link.hasConnected = true;
        return real.connect();
      },
    },
    beforeMigration: {
      writable: true,
      value(this: QueryRunner) {
        linkOf(this)!.migrates = true;
        return real.beforeMigration.call(this);
      },
    },
    clearDatabase: {
      writable: true,
      // Its transaction would otherwise leave async context on for the rest of the process.
      value(this: QueryRunner, database?: string) {
        const link = linkOf(this)!;
        const { migrates } = link;
        link.migrates = true;
        return real.clearDatabase.call(this, database).finally(() => Object.assign(link, { migrates }));
      },
    },
    data: {
      get: () => real.data,
      set(data: QueryRunner["data"]) {
        real.data = data;
      },
    },
  }) as object;
}
