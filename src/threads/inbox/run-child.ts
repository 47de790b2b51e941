import { batchesOf } from "../../base/batches";
import { ANYTHING, OBJECT } from "../../base/expectations";
import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";
import { checkArgument, checkOptions } from "../../base/option-checks";
import type { Connection } from "../../database/internal";
import type { WaitingCall } from "../../flows/internal";
import type { State } from "../../rules/status-graph";
import type { DecisionFlow } from "../decisions/define-flow";
import type { NamedGraph } from "../flow-registry";
import type { Lease } from "../lease";
import { OwnWrite } from "../stage-write";
import { prepareStart } from "../start-thread";
import type { PreparedStart } from "../start-thread";
import type { ThreadRow } from "../storage/thread-entities";
import type { SubjectRef } from "../subjects/subject-table";
import { hasEnded } from "../thread";
import type { StateGraphThread } from "../thread";
import { threadsOf } from "../threads";
import { KEY } from "./deliver";
import type { ChildRow } from "./inbox-entities";
import type { RunWaits } from "./run-waits";
import { waitInThread } from "./waiting-call";

const GREATEST_DEPTH = 100;

export interface ChildOptions<Subject = object> {
  /** Tells this child from the others of the step. One key with two flows is an error. */
  readonly key: string | number;
  /**
   * The row that the child belongs to. A flow that drives a column needs it. It must have no other unfinished thread in
   * that Decision flow.
   */
  readonly subject?: SubjectRef<Subject> | undefined;
  /** A `StateGraph`'s input, or the starting metadata of a Decision flow's thread. */
  readonly input?: object | undefined;
}

interface ChildCall extends Pick<WaitingCall, "throwIfOver"> {
  readonly id: string;
  readonly key: string | number;
  readonly start: PreparedStart;
}

/** The calls that a run has made since it last asked the database, which are answered together. */
const batches = new WeakMap<RunWaits, { calls: ChildCall[]; settled: Promise<Map<string, ThreadRow>> }>();

const NOTHING = new OwnWrite(() => Promise.resolve());

/**
 * Starts a thread of a flow, once for this step and key, and gives it when it has finished, been cancelled or failed
 * for good. Until then the parent waits, and its node later runs again from its start. A child has failed for good when
 * it is a dead letter or, with no workers, when its run has rejected.
 *
 * - Children that are asked for together start in one transaction. Their parent wakes once, when all that its step has
 *   started have settled. So none may depend on a child that the step starts later.
 * - With no workers, `threads.run(parent)` runs them, ten at a time, and then the parent. `step` and a graph's `invoke`
 *   only start them. A child that is woken after its turn takes another `run`.
 * - With workers, a child that fails in a run of your own is left to you: run it again or cancel it. Also cancel a
 *   child before you soft-delete it.
 * - The children of a step that is dropped run on. A child is neither pruned away nor deleted before its parent has
 *   ended. `threads.list({ parent })` finds them.
 * - A child has its parent's tenant. Children may be nested 100 deep.
 *
 * @example const parts = await Promise.all(lines.map(({ id }) => runChild(picking, { key: id, input: { id } })));
 */
export function runChild<Subject extends object = object>(
  flow: DecisionFlow<State, Subject> | NamedGraph | string,
  options: ChildOptions<NoInfer<Subject>>,
): Promise<StateGraphThread> {
  return waitInThread("runChild", (call, lease, waits) => {
    checkOptions("runChild", options, { key: KEY, subject: ANYTHING, input: OBJECT });
    const { key, subject, input } = options;
    checkArgument("key", key, KEY, "runChild needs");
    const threads = threadsOf(lease.store.database.dataSource)!;
    const registered = threads.flows.given("runChild", flow);
    const given = registered.bound ? { metadata: input as Record<string, unknown> | undefined } : { input };
    const start = prepareStart(lease.store, registered, { subject, ...given });
    // Whoever runs the parent may be in another tenant's context.
    start.row.tenant = lease.row.tenant;
    const id = call.idFor(String(key));

    let batch = batches.get(waits);
    if (!batch) {
      const calls: ChildCall[] = [];
      const settled = waits.inOrder(() => (batches.delete(waits), answerAll(lease, waits, calls)));
      batches.set(waits, (batch = { calls, settled }));
    }
    batch.calls.push({ id, key, start, throwIfOver: call.throwIfOver });
    const result = batch.settled.then((rows) => (rows.has(id) ? { value: threads.shown(rows.get(id)!) } : undefined));
    return { result, effect: NOTHING };
  });
}

/** Starts the children that are new, and gives those that have settled, by call. */
async function answerAll(lease: Lease, waits: RunWaits, all: readonly ChildCall[]): Promise<Map<string, ThreadRow>> {
  const { store } = lease;
  const { children } = waits.inbox;
  const parentId = lease.row.id;
  const calls = new Map<string, ChildCall>();
  for (const call of all) {
    call.throwIfOver();
    if (!calls.has(call.id)) calls.set(call.id, call);
    checkFlow(call, calls.get(call.id)!.start.row);
  }
  const linksOn = (connection: Connection): Promise<Omit<ChildRow, "parentId" | "depth">[]> =>
    children.find(connection, ["threadId", "callId", "step", "status"], { parentId, callId: [...calls.keys()] });
  // Only the holder of the lease adds to them.
  const known = new Set((await lease.on(linksOn)).map(({ callId }) => callId));
  const fresh = [...calls.values()].filter(({ id }) => !known.has(id));

  const settled = await store.transaction(lease.runner, async (connection) => {
    // Subjects are locked before threads.
    const started: ThreadRow[] = [];
    for (const { start } of fresh) started.push(await start.store(connection));
    const { step } = await waits.enter(connection);
    if (fresh.length > 0) await link(lease, waits, connection, step, fresh, started);
    const links = known.size === 0 ? [] : await linksOn(connection);
    const rows = await threadsOfLinks(lease, connection, links);
    for (const { threadId, callId } of links) checkFlow(calls.get(callId)!, rows.get(threadId)!);
    // A child that had failed for good may have been run again since.
    const isSettled = ({ threadId, status }: (typeof links)[number]): boolean =>
      hasEnded(rows.get(threadId)!) || (status === "settled" && rows.get(threadId)!.status === "failed");
    const astray = links.filter((one) => !isSettled(one) && (one.step !== step || one.status !== "open"));
    await children.change(connection, { threadId: astray.map(({ threadId }) => threadId) }, { step, status: "open" });
    return new Map(links.filter(isSettled).map(({ callId, threadId }) => [callId, rows.get(threadId)!]));
  });
  if (settled.size < calls.size) waits.awaitsChildren = true;
  return settled;
}

function checkFlow({ key, start }: ChildCall, { graphName }: ThreadRow): void {
  if (graphName === start.row.graphName) return;
  throw new InvalidArgumentError(
    "key",
    `runChild was given the key ${quote(key)} for both ${quote(graphName)} and ${quote(start.row.graphName)}.`,
  );
}

async function link(
  lease: Lease,
  { inbox }: RunWaits,
  connection: Connection,
  step: string,
  calls: readonly ChildCall[],
  started: readonly ThreadRow[],
): Promise<void> {
  const parentId = lease.row.id;
  const depth = ((await lease.parentLink())?.depth ?? 0) + 1;
  if (depth > GREATEST_DEPTH) {
    throw new InvalidArgumentError(
      "runChild",
      `Children may be nested ${GREATEST_DEPTH} deep. Does a flow start itself without end?`,
    );
  }
  const links: ChildRow[] = [];
  for (const [at, { id: threadId, graphName }] of started.entries()) {
    const { id: callId, key, start } = calls[at]!;
    if (threadId === start.row.id) {
      links.push({ threadId, parentId, callId, step, depth, status: "open" });
      continue;
    }
    // A subject has one unfinished thread in a flow. One that a dropped step of this parent has left goes on.
    const [left] = await inbox.children.find(connection, ["step"], { threadId, parentId });
    if (left && left.step !== step)
      await inbox.children.change(connection, { threadId }, { callId, step, status: "open" });
    else {
      const problem = `The subject of the child ${quote(key)} has an unfinished thread in ${quote(graphName)}`;
      throw new InvalidArgumentError("subject", `${problem}, ${quote(threadId)}.`);
    }
  }
  await inbox.children.add(connection, links);
}

/** No child can end while its parent is locked. */
async function threadsOfLinks(
  { store: { threads } }: Lease,
  connection: Connection,
  links: readonly Pick<ChildRow, "threadId">[],
): Promise<Map<string, ThreadRow>> {
  const rows = new Map<string, ThreadRow>();
  for (const batch of batchesOf(links.map(({ threadId }) => ({ id: threadId })))) {
    const where = threads.withIds(batch);
    for (const row of await threads.list(connection, where, batch.length, connection.readView?.mayBeBehind))
      rows.set(row.id, row);
  }
  return rows;
}
