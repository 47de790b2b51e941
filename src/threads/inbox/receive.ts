import { quote } from "../../base/message-text";
import { checkArgument, checkOptions, type Expected } from "../../base/option-checks";
import type { Connection } from "../../database/internal";
import { reading } from "../../flows/internal";
import type { Lease } from "../lease";
import { OwnWrite } from "../stage-write";
import { readValue } from "../storage/stored-value";
import { HASH_LENGTH } from "../storage/thread-entities";
import { MESSAGE_NAME } from "./deliver";
import type { Inbox } from "./inbox";
import type { Answer, RunWaits } from "./run-waits";
import { waitInThread } from "./waiting-call";

const MOST_NAMES = 1000;
const LONGEST_WAIT_MS = 100 * 366 * 24 * 3600_000;

/** What `threads.deliver` was given. */
export interface ThreadMessage<Data = unknown, Name extends string = string> {
  readonly name: Name;
  readonly data: Data;
}

export interface ReceiveOptions {
  /**
   * How long to wait, by the database's clock, from when this step first asked. With 0, it only looks. At most 100
   * years.
   */
  readonly timeoutMs?: number | undefined;
}

const NAMES: Expected = {
  text: `${MESSAGE_NAME.text}, or a list of 1 to ${MOST_NAMES} of them`,
  fits: (given) => {
    const names: unknown[] = Array.isArray(given) ? given : [given];
    return names.length > 0 && names.length <= MOST_NAMES && names.every((name) => MESSAGE_NAME.fits(name));
  },
};
const TIMEOUT: Expected = {
  text: "a number of milliseconds from 0 to 100 years",
  fits: (ms) => typeof ms === "number" && ms >= 0 && ms <= LONGEST_WAIT_MS,
};

/**
 * Gives the thread's oldest message of this name, or of one of these. If there is none the thread waits, and the node
 * later runs again from its start. The message is used up when the node's step commits.
 *
 * - If the step fails, is dropped or ends in `onFailure`, the message is there for the next step.
 * - A message that is there when the thread runs counts, even if it came after the time was up.
 * - Calls are told apart by their names and their order. A node goes on only when all its calls have an answer, so to
 *   wait for the first of several names, list them: up to 1,000, of 160 characters each.
 * - `updateState`, or a `Command` without `resume`, begins the step anew: it receives its messages again, its timeouts
 *   start over, and its children are kept. Waking goes on as `invoke(null)` does, so it passes a breakpoint that the
 *   thread was moved to while asleep.
 *
 * @example const payment = await receive("paid", { timeoutMs: 3_600_000 }); // null once the hour is over
 */
export function receive<Data = unknown, const Name extends string = string>(
  names: Name | readonly Name[],
  options?: { readonly timeoutMs?: undefined },
): Promise<ThreadMessage<Data, Name>>;
export function receive<Data = unknown, const Name extends string = string>(
  names: Name | readonly Name[],
  options: ReceiveOptions,
): Promise<ThreadMessage<Data, Name> | null>;
export function receive(
  given: string | readonly string[],
  options: ReceiveOptions = {},
): Promise<ThreadMessage | null> {
  return waitInThread("receive", (call, lease, waits) => {
    checkArgument("names", given, NAMES, "receive needs");
    checkOptions("receive", options, { timeoutMs: TIMEOUT });
    const names = [...new Set([given].flat())].sort();
    const wait = { id: call.nextIdFor(JSON.stringify(names)), names, timeoutMs: options.timeoutMs };
    const threadId = lease.row.id;
    let answer: Answer | undefined;
    const result = waits.inOrder(async () => {
      call.throwIfOver();
      answer = waits.answers.has(wait.id) ? waits.answers.get(wait.id) : await ask(lease, waits, wait);
      return answer === undefined ? undefined : { value: answer && messageFrom(threadId, answer) };
    });
    return { result, effect: new OwnWrite((connection) => useUp(waits.inbox, connection, threadId, wait.id, answer)) };
  });
}

interface Asked extends ReceiveOptions {
  readonly id: string;
  readonly names: readonly string[];
}

/** Gives nothing if the call has to wait. A message that is there counts, however late the thread gets to run. */
async function ask(lease: Lease, waits: RunWaits, { id, names, timeoutMs }: Asked): Promise<Answer | undefined> {
  const { inbox } = waits;
  const threadId = lease.row.id;
  const { answer, deadline } = await lease.store.transaction(lease.runner, async (connection) => {
    const { now } = await waits.enter(connection);
    if (waits.answers.has(id)) return { answer: waits.answers.get(id), deadline: null };
    const [known] = await inbox.waits.find(connection, ["deadline", "status", "messageId"], { threadId, id });
    const messageWith = async (messageId: string | null): Promise<Answer | undefined> =>
      messageId === null
        ? null
        : (await inbox.messages.find(connection, ["id", "name", "data"], { threadId, id: messageId }))[0];
    // An earlier attempt of this run has committed its answer, and never heard so.
    if (known && known.status !== "open") return { answer: await messageWith(known.messageId), deadline: null };
    const due = known ? known.deadline : timeoutMs === undefined ? null : now + Math.ceil(timeoutMs);
    const messageId = (await inbox.oldest(connection, threadId, notAwaitedEarlier(waits, id, names))) ?? null;
    const status = messageId ? "answered" : due !== null && due <= now ? "expired" : "open";
    if (!known) await inbox.waits.add(connection, [{ threadId, id, status, messageId, deadline: due }]);
    else if (status !== "open") await inbox.waits.change(connection, { threadId, id }, { status, messageId });
    if (messageId) await inbox.messages.change(connection, { threadId, id: messageId }, { status: "taken" });
    return { answer: status === "open" ? undefined : await messageWith(messageId), deadline: due };
  });
  if (answer === undefined) waits.open.set(id, { names, deadline });
  else {
    waits.open.delete(id);
    waits.answers.set(id, answer);
  }
  return answer;
}

/** A message that comes between two calls for its name is the earlier call's. */
function notAwaitedEarlier({ open }: RunWaits, id: string, names: readonly string[]): Set<string> {
  const free = new Set(names);
  for (const [other, wait] of open) {
    if (other === id || free.size === 0) break;
    for (const name of wait.names) free.delete(name);
  }
  return free;
}

function messageFrom(threadId: string, { name, data }: NonNullable<Answer>): ThreadMessage {
  const title = (): string => `message ${quote(name)} of thread ${quote(threadId)}`;
  return { name, data: reading(title, () => readValue("message", data!)).data };
}

async function useUp(
  inbox: Inbox,
  connection: Connection,
  threadId: string,
  id: string,
  answer: Answer | undefined,
): Promise<void> {
  await inbox.waits.remove(connection, { threadId, id });
  if (!answer) return;
  const message = { threadId, id: answer.id };
  const hasKey = answer.id.length === HASH_LENGTH;
  await (hasKey
    ? inbox.messages.change(connection, message, { status: "used", data: null })
    : inbox.messages.remove(connection, message));
  await inbox.mailboxes.change(connection, { threadId }, { unread: (unread) => `${unread} - 1` });
}
