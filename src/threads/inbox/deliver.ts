import type { EntityManager } from "typeorm";
import { asClientMistake } from "../../base/client-mistake";
import { ANYTHING } from "../../base/expectations";
import { quote } from "../../base/message-text";
import { checkArgument, checkOptions, type Expected } from "../../base/option-checks";
import { isInTransaction } from "../../database/internal";
import type { Connection } from "../../database/internal";
import { InvalidResumeError, SerializationError } from "../../flows/index";
import { RowNotFoundError } from "../../guard/index";
import { NAME_LENGTH } from "../../guard/internal";
import type { FlowRegistry } from "../flow-registry";
import { hashOf } from "../storage/checkpoint-table";
import { escapeText } from "../storage/stored-text";
import { writeValue } from "../storage/stored-value";
import type { ThreadRow } from "../storage/thread-entities";
import { hasEnded } from "../thread";
import { InboxFullError } from "../thread-errors";
import type { ThreadStore } from "../thread-store";
import { awaitedNames, isAsleep, wake } from "./wake";

const MOST_UNREAD = 10_000;
const LARGEST_MESSAGE = 4 * 1024 * 1024;

export interface DeliverOptions {
  /**
   * A thread takes one message with this key, under whichever name. A repeat succeeds and stores nothing, also after
   * the thread has ended.
   */
  readonly idempotencyKey?: string | number | undefined;
  /** Joins this manager's transaction, which then keeps the thread and its subject locked. */
  readonly manager?: EntityManager | undefined;
}

export const MESSAGE_NAME: Expected = {
  text: `a message's name, of 1 to ${NAME_LENGTH} characters`,
  fits: (name) => typeof name === "string" && name !== "" && escapeText(name).length <= NAME_LENGTH,
};

/** An empty one is most likely a header that is missing, and would make all such messages one. */
export const KEY: Expected = {
  text: "a string that is not empty, or a number",
  fits: (key) => (typeof key === "string" ? key !== "" : Number.isFinite(key)),
};

/** Stores a message, and wakes the thread if it waits for that name. */
export async function deliver(
  store: ThreadStore,
  flows: FlowRegistry,
  { threadId, name, data }: { threadId: string; name: string; data: unknown },
  options: DeliverOptions,
): Promise<ThreadRow> {
  const inbox = store.inboxFor("deliver");
  checkArgument("name", name, MESSAGE_NAME, "deliver needs");
  checkOptions("deliver", options, { idempotencyKey: KEY, manager: ANYTHING });
  const { threads, database } = store;
  const key = options.idempotencyKey === undefined ? undefined : hashOf(String(options.idempotencyKey));
  const text = storedForm(data);
  const runner = database.runnerFor(options.manager);

  return store.transaction(runner, async (connection) => {
    if (runner && isInTransaction(runner)) await lockSubject(store, flows, connection, threadId);
    const thread = store.present(threadId, await threads.find(connection, threads.withId(threadId), true));
    const mailbox = await inbox.open(connection, threadId);
    if (hasEnded(thread) || mailbox.unread >= MOST_UNREAD) {
      if (key && (await inbox.messages.find(connection, ["id"], { threadId, id: key })).length > 0) return thread;
      throw hasEnded(thread)
        ? new InvalidResumeError(`Thread ${quote(threadId)} is ${thread.status}, so it takes no more messages`)
        : new InboxFullError(threadId, MOST_UNREAD);
    }
    const sequence = mailbox.sequence + 1;
    const message = { threadId, id: key ?? String(sequence), sequence, name, data: text, createdAt: new Date() };
    if ((await inbox.messages.add(connection, [{ ...message, status: "unread" }])) === 0) return thread;
    await inbox.mailboxes.change(connection, { threadId }, { sequence, unread: mailbox.unread + 1 });
    return isAsleep(thread, mailbox) && awaitedNames(mailbox).includes(name) ? wake(store, connection, thread) : thread;
  });
}

function storedForm(data: unknown): string {
  try {
    const text = writeValue("message", { data });
    if (Buffer.byteLength(text) <= LARGEST_MESSAGE) return text;
    throw new SerializationError(`A message may have at most ${LARGEST_MESSAGE} bytes. Store it, and send its key`);
  } catch (error) {
    const message = "The message is too large, or cannot be stored.";
    throw asClientMistake(error as Error, { status: 422, code: "invalid_input", message });
  }
}

/** The caller may go on to write the subject. A step locks that before its thread, so the other order would deadlock. */
async function lockSubject(store: ThreadStore, flows: FlowRegistry, connection: Connection, id: string): Promise<void> {
  const { threads } = store;
  const [thread] = await threads.pick(
    connection,
    ["graphName", "threadableType", "threadableId", "tenant"],
    threads.withId(id),
  );
  if (!thread || thread.threadableId === null || !store.isVisible(thread)) return;
  await flows
    .find(thread.graphName)
    ?.bound?.subjectOf(connection, thread, true)
    .catch((error: unknown) => (error instanceof RowNotFoundError ? undefined : Promise.reject(error)));
}
