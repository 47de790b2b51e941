import { parseArgs } from "node:util";
import { didYouMean, quote } from "../base/message-text";
import { CallError } from "./call-error";

/** An option with a `value` takes one, and any other is a switch. */
interface Option {
  readonly short?: string;
  readonly value?: string;
  readonly about: string;
}

interface Usage {
  readonly about: string;
  readonly operands?: string;
  readonly options: Readonly<Record<string, Option>>;
  readonly findings?: string;
  /** Lines for `--help`: what else there is to know, and what `--json` gives. */
  readonly details?: readonly string[];
  readonly json: readonly string[];
}

const COMMANDS = {
  learn: {
    about: "Prints the status graph that the application really walks, from its history and its rows.",
    operands: "[Entity.field]",
    options: {},
    details: [
      "Declare only the initial state, run in report mode for a while, and paste what this prints.",
      "An edge is rare if it has under 1% of the moves through the state that it leaves. Times are in UTC.",
      "Forced moves, NULL and the empty string are listed apart. Pruned history is not counted, nor are raw SQL and",
      "an update() to the state that a row is in. Soft-deleted rows are counted. Where the classes of a table have",
      "different graphs, each is learnt from the rows that still exist. More than 1,000 values are refused.",
    ],
    json: [
      "{ name, history, definition, initial, edges, states, forced, unfit, unused }",
      "definition  What defineTransitions takes",
      "history     recorded, empty, off or missing_table",
      "initial     [{ to, count, lastUsedAt, rare, declared }]",
      "edges       [{ from, to, count, lastUsedAt, rare, declared }]",
      "states      [{ state, rows, declared, noWayIn, resembles }]",
      "forced      [{ from, to, created, count, lastUsedAt }]",
      "unfit       { rows: [{ value, rows }], moves: as forced }, for NULL and the empty string",
      "unused      { initial, states, edges: [{ from, to }] }, which are declared and were not seen",
    ],
  },
  check: {
    about: "Finds wrong definitions. Needs no database.",
    options: {
      against: { value: "file", about: "An earlier --json output. Fails on a state removed without an alias" },
      strict: { about: "Fails on warnings too" },
    },
    findings: "a definition is wrong",
    details: [
      "The file for --against may be UTF-8 or UTF-16, with or without a byte-order mark.",
      "An entity that was renamed is recognised by its table and column.",
    ],
    json: [
      "{ ok, errors, warnings, graphs }",
      "errors, warnings  [{ code, graph, message }]",
      "graphs            [{ name, kind, column, states, aliases }], or null if errors kept them from being read",
    ],
  },
  diagram: {
    about: "Draws a status graph or a flow, or with no name all of them. Needs no database.",
    operands: "[name]",
    options: {
      format: { short: "f", value: "format", about: "mermaid, dot or svg. By default that of --out, else mermaid" },
      out: { short: "o", value: "file", about: "Writes to this file" },
    },
    details: [
      "A status graph is named Entity.field. A flow goes by its name, and anything without one by its export's.",
      "An entity's name stands for all its graphs. Several make one Mermaid flowchart, with a subgraph for each.",
      "An automatic move is marked auto. Give a rule that is a plain object a name to see it on its edge.",
    ],
    json: ["{ format, diagrams: [{ name, kind, text }] }"],
  },
  audit: {
    about: "Judges the stored rows of these entities, or of all that have rules.",
    operands: "[entity...]",
    options: { samples: { value: "number", about: "How many ids to show for each code. 5 by default" } },
    findings: "a row breaks a rule",
    json: ["{ ok, entities: [{ entity, rows, invalidRows, codes: [{ code, count, message, sampleIds }] }] }"],
  },
  triggers: {
    about: "Writes the migration for the database's triggers, or reports drift.",
    operands: "[folder/Name]",
    options: {
      check: { about: "Compares the database's triggers with the graphs, and writes nothing" },
      js: { about: "Writes JavaScript. This is the default for a JavaScript data-source file" },
    },
    findings: "triggers are missing or outdated",
    json: [
      "{ file, up, down }",
      "With --check: { ok, drift: [{ entityName, problem }] }, where problem is missing or outdated",
    ],
  },
  inspect: {
    about: "Serves the inspector on loopback, until it is interrupted.",
    options: {
      port: { short: "p", value: "port", about: "By default 4780, or any free port if that is taken" },
      open: { about: "Opens it in the browser" },
      tenant: { value: "tenant", about: "Shows only this tenant's data" },
      "tenant-field": { value: "field", about: "The field that holds a row's tenant. tenantId or tenant by default" },
    },
    json: ["{ url }"],
  },
} satisfies Record<string, Usage>;

export type CommandName = keyof typeof COMMANDS;

export interface Arguments {
  readonly command: CommandName;
  readonly operands: readonly string[];
  readonly values: Readonly<Record<string, string | undefined>>;
  readonly switches: ReadonlySet<string>;
}

function optionsOf(command: CommandName): Record<string, Option> {
  return {
    "data-source": {
      short: "d",
      value: "file",
      about: "The TypeScript or JavaScript file that exports the DataSource",
    },
    ...COMMANDS[command].options,
    json: { about: "Reports as JSON" },
    help: { short: "h", about: "Shows this" },
  };
}

function columns(rows: readonly [string, string][]): string {
  const width = Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`).join("\n");
}

export function helpFor(command: CommandName | undefined): string {
  if (!command) {
    return [
      "Usage: model-state-graph <command> -d <data-source file> [options]",
      columns(Object.entries(COMMANDS).map(([name, { about }]) => [name, about])),
      "Each command has --help. None of them synchronises or migrates the database.\nExit codes: 0 fine, 1 findings, 2 a wrong call.",
    ].join("\n\n");
  }
  const { about, operands, findings, details, json }: Usage = COMMANDS[command];
  const options = Object.entries(optionsOf(command)).map(([name, option]): [string, string] => [
    `${option.short ? `-${option.short},` : "   "} --${name}${option.value ? ` <${option.value}>` : ""}`,
    option.about,
  ]);
  return [
    `Usage: model-state-graph ${command}${operands ? ` ${operands}` : ""} -d <data-source file> [options]`,
    about,
    columns(options),
    ...(details ? [details.join("\n")] : []),
    `--json gives ${json.join("\n  ")}`,
    `Exit codes: 0 fine, ${findings ? `1 ${findings}, ` : ""}2 a wrong call.`,
  ].join("\n\n");
}

export function commandNamed(name: string | undefined): CommandName {
  if (name !== undefined && Object.hasOwn(COMMANDS, name)) return name as CommandName;
  const names = Object.keys(COMMANDS);
  const problem = name === undefined ? "Name a command." : `Unknown command ${quote(name)}.`;
  throw new CallError(problem + (didYouMean(name, names) || ` Commands: ${names.join(", ")}. See --help.`));
}

/** Takes the command out of a call. As with TypeORM's, `-d` may come before it. */
export function splitCall(argv: readonly string[]): { name: string | undefined; rest: string[] } {
  const at = argv.findIndex(
    (word, index) => !word.startsWith("-") && !/^(-d|--data-?source)$/i.test(argv[index - 1] ?? ""),
  );
  return { name: argv[at], rest: argv.filter((_word, index) => index !== at) };
}

export function readArguments(command: CommandName, args: string[]): Arguments {
  const known = optionsOf(command);
  // TypeORM's command spells it this way.
  const spellings: typeof known = { ...known, dataSource: { value: "file", about: "" } };
  const options = Object.entries(spellings).map(
    ([name, { short, value }]) => [name, { type: value ? "string" : "boolean", ...(short && { short }) }] as const,
  );
  const { tokens, positionals } = parseArgs({
    args,
    options: Object.fromEntries(options),
    strict: false,
    tokens: true,
  });
  const values: Record<string, string> = {};
  const switches = new Set<string>();
  for (const token of tokens) {
    if (token.kind !== "option") continue;
    const { rawName, inlineValue } = token;
    // TypeORM's command takes `-d=file` too.
    const value = inlineValue && !rawName.startsWith("--") ? token.value.replace(/^=/, "") : token.value;
    const name = token.name === "dataSource" ? "data-source" : token.name;
    if (!Object.hasOwn(known, name)) {
      const spelt = Object.keys(known).map((one) => `--${one}`);
      const hint = didYouMean(rawName, spelt) || ` See ${command} --help.`;
      throw new CallError(`Unknown option ${quote(rawName)}.${hint}`);
    }
    const wanted = known[name]!.value;
    if (!wanted && value !== undefined) throw new CallError(`${rawName} takes no value.`);
    if (!wanted) switches.add(name);
    else if (!value || (!inlineValue && /^-\D/.test(value))) throw new CallError(`${rawName} needs a ${wanted}.`);
    else if (name in values) throw new CallError(`${rawName} is given twice.`);
    else values[name] = value;
  }
  const { operands }: Usage = COMMANDS[command];
  const extra = positionals[operands?.includes("...") ? Infinity : operands ? 1 : 0];
  if (extra !== undefined) throw new CallError(`Unexpected argument ${quote(extra)}. See ${command} --help.`);
  return { command, operands: positionals, values, switches };
}

export function wholeNumber({ values }: Arguments, name: string, highest: number): number | undefined {
  const text = values[name];
  if (text === undefined) return undefined;
  if (/^\d+$/.test(text) && Number(text) <= highest) return Number(text);
  throw new CallError(`--${name} must be a whole number from 0 to ${highest}, not ${quote(text)}.`);
}
