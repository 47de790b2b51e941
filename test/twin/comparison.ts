import { asOfTransition, excuseFor } from "./excuses";
import { show } from "./picture";
import type { Mode } from "./rules";
import { isLoad } from "./step";
import type { Seen, Step } from "./step";

interface Mismatch {
  path: (string | number)[];
  plain: any;
  guarded: any;
}

export interface Difference extends Mismatch {
  mode: Mode;
  section: keyof Seen;
  /** The plain twin's step, and its place in the series. */
  step: Step;
  at: number;
  guardedStep: Step;
}

/** Holds each step of the guarded twin against the plain twin's. */
export class Comparison {
  /** Those without an excuse, at most one for each section of a step. */
  readonly differences: Difference[] = [];
  readonly excused: string[] = [];
  readonly compared: Step[] = [];
  /** The ways that the guarded twin has taken. */
  readonly ways: string[] = [];
  wasRepeated = false;

  constructor(
    private readonly mode: Mode,
    readonly plain: Step[],
  ) {}

  /** Tells whether to go on. Once the twins' rows or copies have parted, all that follows would differ too. */
  add(guardedStep: Step) {
    const at = this.compared.length;
    const step = this.plain[at]!;
    const { seen } = guardedStep;
    this.compared.push(step);
    this.ways.push(...[...guardedStep.facts].filter((fact) => fact.startsWith("way: ")));
    let haveParted = false;
    for (const section of ["error", "tables", "result", "entities", "events"] as const) {
      const found =
        section === "events" ? eventMismatches(step, seen.events) : mismatches(step.seen[section], seen[section]);
      for (const mismatch of found) {
        const difference = { mode: this.mode, step, guardedStep, at, section, ...mismatch };
        const excuse = excuseFor(difference);
        if (excuse) this.excused.push(excuse.reason);
        else this.differences.push(difference);
        if (excuse ? excuse.parts : section === "error" || section === "tables") return false;
        if (excuse) continue;
        haveParted ||= section === "entities" || step.operation.kind === "load";
        break;
      }
    }
    return !haveParted;
  }
}

function* mismatches(plain: any, guarded: any, path: Mismatch["path"] = []): Generator<Mismatch> {
  if (plain === guarded) return;
  const areAlike =
    typeof plain === "object" && typeof guarded === "object" && Array.isArray(plain) === Array.isArray(guarded);
  if (!areAlike || (Array.isArray(plain) && plain.length !== guarded.length)) return yield { path, plain, guarded };
  for (const key of new Set([...Object.keys(plain), ...Object.keys(guarded)])) {
    if (plain[key] !== guarded[key])
      yield* mismatches(plain[key], guarded[key], [...path, Array.isArray(plain) ? Number(key) : key]);
  }
}

const namesOf = (events: any[]) =>
  events.map((event) => `${event["@"]}(${event.of ?? event.entity?.["@"] ?? event.error ?? ""})`).join(" ");

/** First which writes were heard of, then what each showed, then the loads that only one twin heard of. */
function* eventMismatches({ seen, operation }: Step, guarded: any[]): Generator<Mismatch> {
  const isTransition = operation.kind === "transition";
  const writesIn = (events: any[]) =>
    (isTransition ? asOfTransition(events) : events).filter((event) => !isLoad(event));
  const [ours, theirs] = [writesIn(seen.events), writesIn(guarded)];
  if (namesOf(ours) !== namesOf(theirs)) yield { path: ["writes"], plain: namesOf(ours), guarded: namesOf(theirs) };
  else for (const [at, event] of ours.entries()) yield* mismatches(event, theirs[at], ["writes", at, event["@"]]);
  if (isTransition) return;

  const extra = guarded.filter(isLoad).map(show);
  const missing = seen.events
    .filter(isLoad)
    .map(show)
    .filter((text) => !extra.includes(text) || !extra.splice(extra.indexOf(text), 1));
  for (const text of missing) yield { path: ["loads", "missing"], plain: text, guarded: extra };
  for (const text of extra) yield { path: ["loads", "extra"], plain: undefined, guarded: text };
}

/** The same for differences that probably have one cause. */
export function kindOf({ mode, step, section, path, plain, guarded }: Difference) {
  const place = path
    .filter((part) => typeof part === "string")
    .map((part) =>
      part
        .replace(/^(__)?(has_|promise_)?((to|from)[A-C]\d.*|parent|children)$/, "relation")
        .replace(/^[a-c]$/, "table"),
    );
  const depth = { events: 3, entities: 0, tables: 2 }[section] ?? 1;
  const errors = section === "error" ? `: ${[plain, guarded].map((error) => error.split(":")[0]).join(" / ")}` : "";
  const form = step.operation.kind.replace(/^save.*/, "save");
  return `${mode} ${form}${step.error ? " (failed)" : ""} ${[section, ...place.slice(0, depth)].join(".")}${errors}`;
}
