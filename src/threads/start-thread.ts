import { randomInt } from "node:crypto";
import type { EntityManager } from "typeorm";
import { monotonicFactory } from "ulid";
import { OBJECT } from "../base/expectations";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { quote } from "../base/message-text";
import { checkArgument, checkOptions } from "../base/option-checks";
import { WriteConflictError } from "../database/internal";
import type { Connection } from "../database/internal";
import { Command, InvalidResumeError, ThreadBusyError } from "../flows/index";
import { asThreadId, copyValue } from "../flows/internal";
import { idOf, KEY_TEXT_LENGTH } from "../guard/internal";
import type { RegisteredFlow } from "./flow-registry";
import { storeInput } from "./graph-run";
import { checkLength } from "./storage/stored-text";
import type { ThreadRow } from "./storage/thread-entities";
import { among, inStatus, newThread, NO_LEASE } from "./storage/thread-table";
import { activeKeyOf } from "./subjects/subject-follower";
import { SubjectTable } from "./subjects/subject-table";
import type { SubjectRef } from "./subjects/subject-table";
import { checkOwner } from "./thread-saver";
import type { ThreadStore } from "./thread-store";

/** By itself it asks the system anew for each of an id's 16 random characters. `randomInt` keeps a supply. */
const ulid = monotonicFactory(() => randomInt(32) / 32);

export interface StartOptions<Subject = object> {
  /** The row that the thread belongs to. A flow that drives a column needs it. */
  readonly subject?: SubjectRef<Subject> | undefined;
  /** The thread's starting metadata. */
  readonly metadata?: Readonly<Record<string, unknown>> | undefined;
  /** Joins this manager's transaction. */
  readonly manager?: EntityManager | undefined;
  /**
   * For a `StateGraph`: its input or a `Command`, which is stored until the thread is run. Until then any other answer,
   * `updateState` and `invoke(null)` reject with `InvalidResumeError`.
   */
  readonly input?: object | undefined;
  /** For a `StateGraph`: the `thread_id`. A thread that has it already is given the input. */
  readonly id?: string | number | undefined;
}

/** Stores a thread that is ready to run, or gives the one that the subject has. */
export function startThread(store: ThreadStore, flow: RegisteredFlow, options: StartOptions): Promise<ThreadRow> {
  const start = prepareStart(store, flow, options);
  const runner = store.database.runnerFor(options.manager);
  // With no subject to lock, no id that may be taken and nobody to tell, all it takes is the INSERT.
  const isInsert = options.subject === undefined && options.id === undefined && store.listeners.length === 0;
  return isInsert && store.mayAutocommit(runner)
    ? store.autocommit(start.store)
    : store.transaction(runner, start.store);
}

/** A thread whose options have been checked. */
export interface PreparedStart {
  readonly row: ThreadRow;
  /** Called inside a transaction, unless it only inserts the thread. */
  store(this: void, connection: Connection): Promise<ThreadRow>;
}

export function prepareStart(store: ThreadStore, flow: RegisteredFlow, options: StartOptions): PreparedStart {
  const { bound, compiled, name } = flow;
  checkOptions("start", options, ["subject", "metadata", "manager", ...(compiled ? ["input", "id"] : [])]);
  const { subject, metadata = {}, input = {} } = options;
  checkArgument("metadata", metadata, OBJECT);
  if (bound?.machine && subject === undefined) {
    throw new InvalidArgumentError("subject", `The flow ${quote(name)} drives a column, so start needs \`subject\`.`);
  }
  const row = newThread(options.id === undefined ? ulid() : asThreadId(options.id), {
    graphName: name,
    metadata: copyValue({ ...metadata }),
    currentState: bound ? bound.flow.graph.initial[0]! : null,
    input: compiled ? storeInput(compiled, input) : null,
  });

  const storeRow = async (connection: Connection): Promise<ThreadRow> => {
    let activeKeys: string[] = [];
    if (subject !== undefined) {
      const { table, key } = SubjectTable.address(store.database, subject, bound?.drivenTable);
      // The lock puts this in order with other starts, and with transitions, which must see the thread.
      const stored = await table.lockAsTenant(connection, key);
      row.threadableType = table.type;
      const id = (row.threadableId = checkLength("subject", idOf(stored.key), KEY_TEXT_LENGTH));
      if (bound) {
        const types = bound.machine ? [table.type] : await table.typesFor(connection, id);
        activeKeys = types.map((type) => activeKeyOf(bound, type, id));
        row.activeKey = activeKeys[0]!;
        row.currentState = bound.stateOf(row, stored);
      }
    }
    return bound
      ? startDecisions(store, connection, row, activeKeys)
      : storeGraphInput(store, connection, row, input instanceof Command, options.id !== undefined);
  };
  return { row, store: storeRow };
}

/** The subject's unfinished thread, if it has one, has one of `activeKeys`. */
async function startDecisions(
  store: ThreadStore,
  connection: Connection,
  row: ThreadRow,
  activeKeys: readonly string[],
): Promise<ThreadRow> {
  const { threads } = store;
  const ofSubject = among(threads.names.activeKey, activeKeys);
  // The first look takes no lock, which on an absent row would be a gap's. It may miss what the insert then runs into.
  for (const tail of ["", connection.dialect.lockClause]) {
    const [seen] = activeKeys.length === 0 ? [] : await threads.pick(connection, ["id"], ofSubject, tail);
    const existing = seen && (await threads.find(connection, threads.withId(seen.id), true));
    if (existing?.activeKey && existing.deletedAt === null) return existing;
    if (existing?.activeKey) await threads.update(connection, threads.withId(existing.id), inStatus("cancelled"));
    if (!(await threads.insert(connection, row))) continue;
    await store.announce(connection, [row]);
    return row;
  }
  throw new WriteConflictError("Another transaction has started a thread for this subject. Try again.", {});
}

async function storeGraphInput(
  store: ThreadStore,
  connection: Connection,
  row: ThreadRow,
  goesOn: boolean,
  isNamed: boolean,
): Promise<ThreadRow> {
  const { threads } = store;
  const { id, graphName, input, threadableType, threadableId } = row;
  const isKnown = goesOn || (isNamed && (await threads.pick(connection, ["id"], threads.withId(id))).length > 0);
  if (isKnown || !(await threads.insert(connection, row))) {
    const known = store.present(id, await threads.find(connection, threads.withId(id), true));
    checkOwner(known, graphName!);
    if (known.status === "running" || known.input !== null) {
      throw new ThreadBusyError(id, "It is running, or has an input that is yet to be run. Try again later");
    }
    if (goesOn && known.status === "cancelled") {
      throw new InvalidResumeError(`Thread ${quote(id)} was cancelled. Only a new input starts it again`);
    }
    const changes = {
      ...inStatus("ready"),
      ...NO_LEASE,
      ...(threadableId !== null && { threadableType, threadableId }),
      graphName,
      input,
      metadata: { ...known.metadata, ...row.metadata },
      updatedAt: row.updatedAt,
    };
    await threads.update(connection, threads.withId(id), changes);
    row = { ...known, ...changes };
  }
  await store.announce(connection, [row]);
  return row;
}
