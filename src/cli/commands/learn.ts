import { quote } from "../../base/message-text";
import { SetupError } from "../../database/internal";
import { FieldUsage } from "../../guard/internal";
import type { MoveTally } from "../../guard/internal";
import type { FieldChart } from "../../inspector/charts/chart";
import { count } from "../../inspector/html/markup";
import type { Call, ExitCode } from "../call";
import { CallError, messageOf, unknownName } from "../call-error";
import type { Project } from "../project";
import { bar } from "../terminal";
import type { Terminal } from "../terminal";
import { codeFor } from "./learn-code";
import { learnGraph } from "./learn-graph";
import type { Evidence } from "./learn-graph";

/** A column with more values holds something other than a status. */
const MOST_VALUES = 1000;
const MOST_TALLIES = 100_000;

const HOW_TO_BEGIN =
  'Give the field one with only its initial state, as in @Transitions(defineTransitions({ initial: "new", transitions: { new: [] } })), and run with mode: "report".';

/** An entity's name stands for its only graph, and no name for the project's only one. */
function chosenBy(name: string | undefined, { fields, allFields, dataSource }: Project): FieldChart {
  const found = name === undefined ? fields : allFields.filter((one) => one.name === name || one.entityName === name);
  if (found.length === 1) return found[0]!;
  if (found.length > 1) throw new CallError(`Name one of ${found.map((one) => quote(one.name)).join(", ")}.`);
  if (name === undefined) throw new CallError(`No entity has a status graph. ${HOW_TO_BEGIN}`);
  const undeclared = dataSource.entityMetadatas
    .filter((entity) => !entity.name.startsWith("StateGraph"))
    .flatMap((entity) => [entity.name, ...entity.columns.map(({ propertyPath }) => `${entity.name}.${propertyPath}`)]);
  if (undeclared.includes(name)) throw new CallError(`${quote(name)} has no status graph. ${HOW_TO_BEGIN}`);
  throw unknownName("status field", name, allFields.length > 0 ? allFields.map((one) => one.name) : undeclared);
}

function tooMany(most: number, things: string): Error {
  return new Error(`it has more than ${count(most)} different ${things}, which is too many for a status graph.`);
}

/** Adds the batches up as they come, so that memory does not grow with the history. */
async function movesIn(usage: FieldUsage, rows: number, onProgress: (done: number) => void): Promise<MoveTally[]> {
  const moves = new Map<string, MoveTally>();
  const values = new Set<string | null>();
  for await (const { tallies, done } of usage.moves(MOST_TALLIES + 1, rows)) {
    for (const tally of tallies) {
      const key = JSON.stringify([tally.isCreation, tally.fromState, tally.toState, tally.forced]);
      const { count: before = 0, lastAt = tally.lastAt } = moves.get(key) ?? {};
      moves.set(key, { ...tally, count: before + tally.count, lastAt: lastAt > tally.lastAt ? lastAt : tally.lastAt });
      values.add(tally.fromState ?? tally.toState).add(tally.toState);
    }
    if (values.size > MOST_VALUES) throw tooMany(MOST_VALUES, "values in its history");
    if (moves.size > MOST_TALLIES) throw tooMany(MOST_TALLIES, "moves");
    onProgress(done);
  }
  return [...moves.values()];
}

async function gather({ name, field }: FieldChart, usage: FieldUsage, terminal: Terminal): Promise<Evidence> {
  terminal.progress(`${name}: counting the rows`);
  const values = await usage.values(MOST_VALUES + 1);
  if (values.length > MOST_VALUES) throw tooMany(MOST_VALUES, "values");
  if (!field.history) return { values, moves: [], history: "off" };
  const draw = (done: number): void => terminal.progress(`${name}: reading the history ${bar(done)}`);
  draw(0);
  try {
    const rows = values.reduce((sum, one) => sum + one.rows, 0);
    const moves = await movesIn(usage, rows, draw);
    return { values, moves, history: moves.some(({ forced }) => !forced) ? "recorded" : "empty" };
  } catch (error) {
    if (error instanceof SetupError && error.code === "missing_table")
      return { values, moves: [], history: error.code };
    throw error;
  }
}

export async function learn({ terminal, operands, switches, file }: Call, project: Project): Promise<ExitCode> {
  project.needGuard();
  // A wrong name is reported without waiting for a database. Connecting reads the entities anew.
  await project.read();
  chosenBy(operands[0], project);
  await file.connect();
  const chart = chosenBy(operands[0], project);
  const evidence = await FieldUsage.of(chart.field, (usage) => gather(chart, usage, terminal)).catch(
    (cause: unknown) => {
      throw new CallError(`Cannot learn ${chart.name}: ${messageOf(cause)}`, { cause });
    },
  );
  const learnt = learnGraph(chart, evidence);
  if (switches.has("json")) terminal.json(learnt);
  else terminal.document(codeFor(learnt, chart.status));
  return 0;
}
