import { unicodeEscape } from "../../base/message-text";
import { count } from "../../inspector/html/markup";
import type { State, StatusGraph } from "../../rules/status-graph";
import type { LearntGraph, LearntState, SeenMove, Use, Way } from "./learn-graph";

const NO_HISTORY = {
  empty: 'To get the edges, run the application with mode: "report" for a while, and then learn again.',
  off: 'To get the edges, take history: false out of createGuard, migrate, and run with mode: "report" for a while.',
  missing_table:
    'Its table is missing. To get the edges, run typeorm migration:generate and migration:run, and then the application with mode: "report" for a while.',
};

/** What could end a comment, steer a terminal or hide from a reader. */
const UNSAFE = /[\p{C}\p{Default_Ignorable_Code_Point}]|(?! )\p{Z}|(?<=\*)\//gu;

/** A value as code. It is also how a comment shows one. */
function literal(value: State | null): string {
  if (value === null) return "NULL";
  return JSON.stringify(value).replace(UNSAFE, (sign) => sign.split("").map(unicodeEscape).join(""));
}

function keyFor(state: State): string {
  // Without brackets, the one would set the object's prototype and the other is no key.
  if (state === "__proto__" || (typeof state === "number" && state < 0)) return `[${literal(state)}]`;
  return typeof state === "string" && /^[a-z_]\w*$/i.test(state) ? state : literal(state);
}

/** `Order.status` gives `orderStatus`. */
function variableFor(name: string): string {
  const words = name.split(/[^A-Za-z\d]+/).filter(Boolean);
  const joined = words.map((word) => word[0]!.toUpperCase() + word.slice(1)).join("");
  return words.length > 1 && /^\D/.test(joined) ? joined[0]!.toLowerCase() + joined.slice(1) : "statusGraph";
}

const notes = (...parts: (string | false)[]): string => `// ${parts.filter(Boolean).join(", ")}`;
const indented = (lines: readonly string[]): string[] => lines.map((line) => `  ${line}`);
const used = (use: Use): string => `${count(use.count, "time")}, last on ${use.lastUsedAt.toISOString().slice(0, 10)}`;

function moveText(move: SeenMove): string {
  return `${move.created ? "created as" : `${literal(move.from)} ->`} ${literal(move.to)}: ${used(move)}`;
}

function listOf(key: string, ways: readonly Way[], marksNew: boolean): string[] {
  const items = ways.map(
    (way) => `${literal(way.to)}, ${notes(used(way), way.rare && "RARE", marksNew && !way.declared && "not declared")}`,
  );
  return ways.length === 0 ? [`${key}: [],`] : [`${key}: [`, ...indented(items), "],"];
}

function section(heading: string, lines: readonly string[]): string[] {
  return lines.length === 0 ? [] : ["", `// ${heading}`, ...lines.map((line) => `//   ${line}`)];
}

function call({ name, definition, initial, edges, states, history }: LearntGraph, declared: StatusGraph): string[] {
  // Beside a graph of initial states alone, every edge is new.
  const marksNew = declared.graph.edges.length > 0 || declared.states.length > declared.initial.length;
  const entry = ({ state, rows, declared: isDeclared, noWayIn, resembles }: LearntState): string[] => [
    notes(
      count(rows, "row"),
      noWayIn && history === "recorded" && "NO WAY IN",
      marksNew && !isDeclared && "not declared",
      resembles !== null && `perhaps an alias of ${literal(resembles)}`,
    ),
    ...listOf(
      keyFor(state),
      edges.filter(({ from }) => from === state),
      marksNew,
    ),
  ];
  const aliases = Object.entries(definition.aliases ?? {}).map(([text, to]) => `${keyFor(text)}: ${literal(to)},`);
  return [
    `export const ${variableFor(name)} = defineTransitions({`,
    ...indented([
      ...(initial.length > 0
        ? listOf("initial", initial, true)
        : [`initial: [${declared.initial.map(literal).join(", ")}], // as declared: no creation is on record`]),
      "transitions: {",
      ...indented(states.flatMap(entry)),
      "},",
      ...(aliases.length > 0 ? ["aliases: {", ...indented(aliases), "},"] : []),
    ]),
    "});",
  ];
}

/** A module in TypeScript that is JavaScript too. All that is not the graph stands in comments. */
export function codeFor(learnt: LearntGraph, declared: StatusGraph): string {
  const { history, forced, unfit, unused } = learnt;
  const { events, groups, labels } = declared;
  const hasMore = events.length + groups.length + labels.states.size > 0;
  return [
    'import { defineTransitions } from "model-state-graph";',
    "",
    ...(history === "recorded"
      ? []
      : ["// There is no history to learn from, so these are the states alone.", `// ${NO_HISTORY[history]}`]),
    ...call(learnt, declared),
    ...section("Forced moves, which are left out:", forced.map(moveText)),
    ...section("NULL and the empty string cannot be states, so these are left out:", [
      ...unfit.rows.map(({ value, rows }) => `${literal(value)}: ${count(rows, "row")}`),
      ...unfit.moves.map(moveText),
    ]),
    ...section("Declared but not seen, and so left out:", [
      ...unused.initial.map((state) => `created as ${literal(state)}`),
      ...unused.states.map((state) => `the state ${literal(state)}`),
      ...unused.edges.map(({ from, to }) => `${literal(from)} -> ${literal(to)}`),
    ]),
    ...(hasMore ? ["", "// Events, groups and labels are not learnt. Copy them from the declared graph."] : []),
  ].join("\n");
}
