import type { ObjectLiteral, QueryRunner } from "typeorm";
import type { GuardCore } from "../guard-core";
import { writeChannel } from "../telemetry";
import { EntityCopy } from "../tracking/entity-copy";
import { instanceOf } from "../tracking/instance-of";
import { published } from "../writes/write";
import type { Write } from "../writes/write";
import { mayGoUnlocked, transitionUnlocked } from "./optimistic-transition";
import type { TryTransitionResult } from "./transition-results";
import { transitionOne } from "./transition-write";
import type { Settled, SingleTransition } from "./transition-write";

/** Makes one transition by the cheapest safe way. Refusals and the database's conflicts are thrown. */
export async function runTransition(
  core: GuardCore,
  runner: QueryRunner | undefined,
  call: SingleTransition,
): Promise<TryTransitionResult> {
  const { address, request } = call;
  if (!address.key) return { outcome: "not_found", to: request.to };

  let settled = !runner && mayGoUnlocked(core, call) ? await tryUnlocked(core, call) : undefined;
  if (settled) updateCopy(address.entity, settled);
  settled ??= await transitionOne(core, runner, call, ({ connection }, done) => {
    const copy = updateCopy(address.entity, done);
    if (copy) connection.log.add({ undo: () => copy.undo() });
  });

  if (settled.outcome === "not_found") return { outcome: "not_found", to: request.to };
  if (!("row" in settled)) return { outcome: "conflict", ...call.seen! };
  return { outcome: settled.outcome, ...call.seen!, entity: address.entity ?? instanceOf(settled.row) };
}

async function tryUnlocked(core: GuardCore, call: SingleTransition): Promise<Settled | undefined> {
  if (!writeChannel.hasSubscribers) return transitionUnlocked(core, call, () => undefined);
  let write: Write | undefined;
  const started = performance.now();
  const attempt = transitionUnlocked(core, call, (made) => (write = made));
  // An attempt that gives way to the other path is no write of its own.
  if ((await attempt.catch(() => "failed")) === undefined) return undefined;
  return published(
    attempt,
    { entityName: call.request.target.model.name, operation: "transition" },
    started,
    () => write,
  );
}

function updateCopy(entity: ObjectLiteral | undefined, settled: Settled): EntityCopy | undefined {
  if (!entity || !("row" in settled)) return undefined;
  const copy = new EntityCopy(entity, settled.row.model.shape, []);
  copy.adopt(settled.row, settled.written);
  return copy;
}
