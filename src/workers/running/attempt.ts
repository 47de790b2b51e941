import { causesOf } from "../../base/error-causes";
import { messageOf } from "../../base/message-text";
import { ModelStateGraphError } from "../../base/model-state-graph-error";
import { SetupError } from "../../database/internal";
import { thrownByNode } from "../../flows/internal";
import { underRules } from "../../guard/internal";
import { InvalidModelError } from "../../guard/index";
import { inContext } from "../../rules/write-context";
import { jobOf } from "../job";
import type { Claim } from "../storage/lease";
import { decodeBody } from "../storage/work-body";
import type { WorkBody } from "../storage/work-body";
import { JobFailedError } from "../workers-errors";
import type { Settings } from "../workers-options";
import type { Attempt, Handler } from "./handlers";
import type { JobPool } from "./job-pool";

const LONGEST_ERROR = 4000;
/** Keeps a failure within what any server takes in one statement. */
const LONGEST_FAILURE = 262_144;
const MOST_BRIEF_VIOLATIONS = 50;

/** Runs claimed work once. Gives `true` if it is done, and otherwise has stored what became of it. */
export async function runAttempt(claim: Claim, { handlers, claims, settings, stopping }: JobPool): Promise<boolean> {
  const handler = handlers.get(claim.route)!;
  const { attempts, backoffMs, maxBackoffMs } = settings.retry;
  const isSpent = claim.attempts > attempts;
  let body: WorkBody = { context: {} };
  let laterMs: number | void;
  try {
    body = decodeBody(claim.body);
    // Work that ends its process throws nothing, and would otherwise end one worker after another.
    if (isSpent)
      throw new ModelStateGraphError("worker_lost", "Its worker died, or lost the lease, during the last attempt.");
    const attempt: Attempt = { job: jobOf(claim, body), claim, body, stopping };
    // A reason explains one write, not those that follow from it.
    const { reason: _reason, ...context } = body.context;
    const run = (): Promise<number | void> => inContext(context, () => wrapped(attempt, handler, settings));
    // Whoever asked for the work to be run may be inside `withoutRules`. The work is not.
    laterMs = await underRules(settings.guard, run);
  } catch (error) {
    const isDead = claim.attempts >= attempts || (handler.isFinal?.(error) ?? false);
    const made = claim.attempts - (isSpent ? 1 : 0);
    // The spread keeps work that failed together from coming back together.
    const waitMs = Math.ceil(Math.min(maxBackoffMs, backoffMs * 2 ** Math.min(made - 1, 60)) * (1 - Math.random() / 4));
    settings.report(new JobFailedError(jobOf({ ...claim, attempts: made }, body), isDead, error));
    if (isDead) await handler.giveUp?.(body, error);
    await claims.fail(claim, describe(error), isDead ? undefined : waitMs, made);
    return false;
  }
  if (laterMs === undefined) return true;
  await claims.giveBack([claim], laterMs);
  return false;
}

/** The work's own outcome counts, so an `around` that swallows its error or never calls it loses nothing. */
async function wrapped(attempt: Attempt, handler: Handler, { around }: Settings): Promise<number | void> {
  if (!around) return handler.run(attempt);
  let running: Promise<number | void> | undefined;
  const run = (): Promise<void> => {
    running = handler.run(attempt);
    const ended = running.then(() => undefined);
    ended.catch(() => undefined);
    return ended;
  };
  try {
    await around(attempt.job, run);
  } finally {
    await running?.catch(() => undefined);
  }
  if (running) return running;
  throw new SetupError("job_not_run", "`around` returned without calling its second argument, so the job did not run.");
}

function describe(error: unknown): string {
  const { name, code } = (error ?? {}) as { name?: unknown; code?: unknown };
  const facts = {
    name: typeof name === "string" ? name : "Error",
    code: typeof code === "string" ? code : undefined,
    message: messageOf(error).slice(0, LONGEST_ERROR),
    ...causesOf(thrownByNode(error)),
  };
  const violations = error instanceof InvalidModelError ? error.violations : undefined;
  try {
    const whole = JSON.stringify({ ...facts, violations }, (_key, value: unknown) =>
      typeof value === "bigint" ? String(value) : value,
    );
    if (whole.length <= LONGEST_FAILURE) return whole;
  } catch {
    // A violation's `params` may hold anything.
  }
  const brief = violations?.slice(0, MOST_BRIEF_VIOLATIONS).map((violation) => ({
    ...violation,
    message: violation.message.slice(0, LONGEST_ERROR),
    params: {},
    entityId: null,
  }));
  return JSON.stringify({ ...facts, violations: brief });
}
