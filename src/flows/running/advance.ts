import { START } from "../constants";
import { TaskLimitError, TaskNotFoundError } from "../flow-errors";
import type { JoinProgress, PlannedTask } from "../savers/checkpoint";
import type { Write } from "../state/state";
import type { Flow, FlowNode, Join } from "./flow";
import { NO_ADDITIONS, tasksFor, type Position } from "./position";
import { byName, inWriteOrder, type Task, type TaskResult } from "./task";

/** Gathers the tasks of a step. A node runs once however many edges lead to it, and once for each `Send`. */
export class Planner {
  private readonly sends: PlannedTask[] = [];
  private readonly named = new Map<string, PlannedTask>();

  constructor(
    private readonly deferred: ReadonlySet<string>,
    public joins: readonly JoinProgress[] | undefined,
  ) {}

  add(plans: readonly PlannedTask[]): void {
    for (const plan of plans) {
      if (plan.input) this.sends.push(plan);
      else if (this.deferred.has(plan.name)) this.hold(plan.name);
      else this.name(plan);
    }
  }

  /** Adds all that follows a node that has finished. */
  follow(node: FlowNode, next: readonly PlannedTask[]): void {
    this.add(next);
    this.add(node.next);
    for (const join of node.joins) this.meet(join, node.name);
  }

  tasks(): PlannedTask[] {
    const named = [...this.named.values()];
    if (named.length > 1) named.sort(byName);
    return this.sends.length > 0 ? this.sends.concat(named) : named;
  }

  /**
   * A join opens when its step ends, so that several tasks of its last source do not start it over. Deferred nodes
   * follow if no other node is due. As in LangGraph.js, `Send`s do not hold them back.
   */
  openJoins(othersAreDue = false): void {
    if (this.joins) this.open(false);
    if (this.joins && this.named.size === 0 && !othersAreDue) this.open(true);
  }

  private open(deferred: boolean): void {
    const opens = ({ to, from, met }: JoinProgress): boolean =>
      this.deferred.has(to) === deferred && from.every((name) => met.includes(name));
    for (const { to } of this.joins!.filter(opens)) this.name({ name: to });
    const waiting = this.joins!.filter((join) => !opens(join));
    this.joins = waiting.length > 0 ? waiting : undefined;
  }

  private name(plan: PlannedTask): void {
    this.named.set(plan.name, merged(this.named.get(plan.name), plan));
  }

  private hold(to: string): void {
    if (this.joins?.some((join) => join.to === to && join.from.length === 0)) return;
    this.joins = [...(this.joins ?? []), { to, from: [], met: [] }];
  }

  private meet({ to, from }: Join, name: string): void {
    const known = this.joins?.find(
      (join) =>
        join.to === to && join.from.length === from.length && join.from.every((source) => from.includes(source)),
    );
    if (known?.met.includes(name)) return;
    this.joins = [
      ...(this.joins ?? []).filter((join) => join !== known),
      { to, from, met: [...(known?.met ?? []), name] },
    ];
  }
}

function merged(known: PlannedTask | undefined, plan: PlannedTask): PlannedTask {
  if (!known || known === plan) return plan;
  if (!known.by || !plan.by) return known.by ? { ...known, by: undefined } : known;
  return plan.by.every((name) => known.by!.includes(name))
    ? known
    : { ...known, by: [...new Set([...known.by, ...plan.by])] };
}

export function nodeOf(task: Task): FlowNode {
  if (!task.node) throw new TaskNotFoundError(task.name);
  return task.node;
}

/**
 * The journal after the writes of a position's finished tasks, and then `more`. Of a key that is not folded in both
 * graphs, it notes only that it was written.
 */
export function journalled(flow: Flow, { journal, tasks }: Position, more: readonly Write[] = []): Position["journal"] {
  if (!journal) return undefined;
  const writes = inWriteOrder(tasks).flatMap(({ name, result }) => (name === START ? [] : (result?.writes ?? [])));
  if (writes.length + more.length === 0) return journal;
  const longer = journal.slice();
  for (const write of writes.concat(more)) {
    const field = flow.schema.byKey.get(write[0]);
    if (!field || !flow.schema.output.includes(field)) continue;
    if (!field.overwrites) longer.push(write);
    else if (!longer.some(([key]) => key === field.key)) longer.push([field.key, null]);
  }
  return longer;
}

const resultOf = (task: Task): TaskResult => task.result!;

/** Most steps have one task, which leads to one more or to none. They need no planner. */
function onlyWayOn(flow: Flow, tasks: readonly Task[]): readonly PlannedTask[] | undefined {
  if (tasks.length !== 1 || flow.deferred.size > 0) return undefined;
  const node = nodeOf(tasks[0]!);
  const { next } = tasks[0]!.result!;
  return node.joins.length > 0 || next.length + node.next.length > 1 ? undefined : next.length > 0 ? next : node.next;
}

/** The position after a step whose tasks have all finished. It changes nothing, and runs no code of users but reducers. */
export function advance(flow: Flow, position: Position, id: string, maxTasks: number): Position {
  const tasks = inWriteOrder(position.tasks);
  const results = tasks.map(resultOf);
  let plans = position.joins ? undefined : onlyWayOn(flow, tasks);
  let joins: Position["joins"];
  if (!plans) {
    const planner = new Planner(flow.deferred, position.joins);
    for (const task of tasks) planner.follow(nodeOf(task), task.result!.next);
    planner.openJoins();
    plans = planner.tasks();
    joins = planner.joins;
  }
  if (plans.length > maxTasks) throw new TaskLimitError(maxTasks);
  return {
    id,
    source: "loop",
    step: position.step + 1,
    state: position.state.apply(results, true),
    tasks: tasksFor(flow, id, plans),
    ran: tasks.length === 1 ? [tasks[0]!.name] : [...new Set(tasks.map((task) => task.name))],
    joins,
    journal: position.journal && journalled(flow, position),
    caller: position.caller,
    abandoned: position.abandoned,
    additions: NO_ADDITIONS,
  };
}
