import type { EntityManager, QueryRunner } from "typeorm";
import type { Builder } from "../typeorm/internals";
import type { Link } from "./link";
import type { Scope } from "./scope";
import type { Isolation, TrackedConnection } from "./tracked-connection";

/** Makes a call of a manager as TypeORM would. */
export type ManagerCall = (manager: EntityManager, parameters?: unknown[]) => Promise<unknown>;
/** Executes a builder as TypeORM would. */
export type Execute = (builder: Builder) => Promise<unknown>;

/** Who may use a connection, and when. `pooledAccess` is for servers, and `SingleAccess` for SQLite. */
export interface Access {
  /** The driver's runner, if it has only one. */
  readonly onlyRunner: QueryRunner | undefined;
  /** The lock for a new connection. */
  newLock(): Scope;
  /** What `createQueryRunner()` gives. `connect` gets a runner from TypeORM, and patches it. */
  createRunner(connect: () => TrackedConnection): QueryRunner;
  /** Sees each runner that is put on a connection. */
  adopt(link: Link): void;
  /** Sees a connection whose transaction was open before it was patched. */
  inherit(connection: TrackedConnection): void;
  /** A runner's `release()`. */
  release(link: Link): Promise<void>;

  /** Whether a statement may be sent without taking a turn. */
  isFree(connection: TrackedConnection): boolean;
  /** Whether the open transaction is this caller's. */
  isInside(link: Link): boolean;
  /** Hears that a caller has got its turn. */
  claim(link: Link, scope: Scope): void;
  /** Whether the caller has the turn that no other is around. */
  isHolder(link: Link): boolean;
  /** Whether a write that this caller starts now can do without async context. `isOurs` if we made its runner. */
  needsNoContext(link: Link, isOurs: boolean): boolean;

  /** Runs several statements of ours, which need no transaction. Work that `isContained` may do without async context. */
  use<Result>(link: Link, work: () => Promise<Result>, isContained?: boolean): Promise<Result>;
  /** What a call of ours on the caller's own runner has to wait for at its end. */
  pendingAfter(link: Link): Promise<unknown> | undefined;
  /** A builder's `execute()`, where no rule has a say. */
  execute(builder: Builder, run: Execute): Promise<unknown>;
  /** The same for `save` and its kin. */
  persist(manager: EntityManager, run: ManagerCall): Promise<unknown>;
  /** A manager's `transaction()`. */
  transaction(manager: EntityManager, parameters: unknown[], run: ManagerCall): Promise<unknown>;

  /** A borrowed runner's `connect()`, which is the usual first step towards `startTransaction()`. */
  beforeStart(link: Link): void;
  /** A runner's `startTransaction()`. */
  start(link: Link, isolation: Isolation): Promise<void>;
  /** Sees each begin, commit and rollback that has to take a turn, and gives what its caller waits for. */
  afterStep(connection: TrackedConnection, step: Promise<void>): Promise<void>;
  /** A rollback has failed since the database had ended the transaction by itself. */
  afterLostRollback(connection: TrackedConnection, depth: number): void;
}
