import { printable, quote } from "../../base/message-text";
import { isRecord } from "../../base/option-checks";
import { INTERRUPT, START } from "../constants";
import { describeTask, triggersOf, writesByKey } from "../history/task-snapshot";
import { withHandlers } from "../langchain/callbacks";
import type { Halt } from "../nodes/halt";
import { outputFields } from "../running/call-options";
import type { Flow } from "../running/flow";
import type { Position } from "../running/position";
import type { Recorder } from "../running/recorder";
import type { NodeConfig, RunOptions, StreamMode } from "../running/run-options";
import { asInterrupt, writesTo, type Task } from "../running/task";
import type { Field } from "../state/field";
import type { State } from "../state/state";
import { copyForTask, copyValue } from "../values/copy-value";
import { isLangChainMessage } from "../values/langchain-message";
import type { PlainObject } from "../values/plain-object";
import type { ChunkStream } from "./chunk-stream";
import { MessageFeed } from "./message-feed";
import { toolHandler } from "./tool-handler";

/** Tells the streams that read one run, and with `debug` the console, what happens in it. */
export class Reporter {
  /** This graph's own stream, if it has one, and those of the graphs above it. */
  private readonly streams: readonly ChunkStream[];
  /** The keys that `values` and `updates` show: a graph that is invoked shows only its output. */
  private readonly fields: readonly Field[];
  /** Set if they show one key's value, and no object round it. */
  private readonly bareKey: string | undefined;

  constructor(
    private readonly flow: Flow,
    private readonly options: RunOptions,
    private readonly namespace: string,
    private readonly recorder: Recorder | undefined,
    private readonly own: ChunkStream | undefined,
    above: Reporter | undefined,
  ) {
    this.fields = outputFields(flow, options) ?? (own?.showsAllKeys ? flow.schema.fields : flow.schema.output);
    this.bareKey = flow.schema.root?.key ?? (typeof options.outputKeys === "string" ? options.outputKeys : undefined);
    this.streams = [own ?? [], above?.streams ?? []].flat();
  }

  readonly writer = (chunk: unknown): void => this.emit("custom", () => copyValue(chunk));

  /** A promise to wait for while a reader is behind. It also ends at a halt. */
  drained(halt: Halt): Promise<unknown> | undefined {
    const waits = this.streams.flatMap((stream) => stream.drained() ?? []);
    return waits.length === 0 ? undefined : halt.race(Promise.all(waits)).catch(() => {});
  }

  /** Adds to an attempt's callbacks what the `tools` and `messages` streams need, and gives the feed of the latter. */
  listenTo(config: NodeConfig & RunOptions, position: Position, task: Task): MessageFeed | undefined {
    if (task.name === START) return undefined;
    if (this.readersOf("tools").length > 0)
      config.callbacks = withHandlers(config.callbacks, [
        toolHandler(config, (event) => this.emit("tools", () => event)),
      ]);
    const streams = this.readersOf("messages");
    if (streams.length === 0) return undefined;
    const { schema, langChain } = this.flow;
    const args = task.plan.input?.args;
    const values = position.state.shared(schema.fields);
    const input = { ...(schema.root ? { [schema.root.key]: values } : values), ...(isRecord(args) ? args : {}) };
    return new MessageFeed(streams, this.namespace, config, input, langChain ? isLangChainMessage : () => true);
  }

  /** With `tasks`, only if they wrote to a key that is shown. */
  values(state: State, tasks?: readonly Task[]): void {
    if (tasks && !writesTo(tasks, this.fields)) return;
    const { fields, bareKey } = this;
    this.emit("values", () =>
      bareKey === undefined || this.flow.schema.root ? state.view(fields) : state.view(fields)[bareKey],
    );
  }

  checkpointReached(position: Position): void {
    const { recorder } = this;
    if (!recorder) return;
    this.debug(position.step, "checkpoint", () => ({
      ...copyValue(recorder.describe(position)),
      values: position.state.view(this.flow.schema.fields),
      next: position.tasks.map(({ name }) => name),
      tasks: position.tasks.map((task, index) => describeTask(task, index, position.additions)),
    }));
  }

  stepStarts({ step, state, tasks }: Position): void {
    const shown = tasks.filter(({ name }) => name !== START);
    if (shown.length > 0) this.log(step + 1, () => `runs ${shown.map(({ name }) => quote(name)).join(", ")}`);
    for (const task of shown) if (task.result) this.update(task, true);
    for (const task of shown.filter(({ result }) => !result)) {
      const { id, name, node, plan } = task;
      this.debug(step + 1, "task", () => ({
        id,
        name,
        input: plan.input ? copyForTask(plan.input.args) : state.view(node!.input),
        ...(this.flow.langChain && { triggers: triggersOf(task) }),
        interrupts: [],
      }));
    }
  }

  taskEnds({ step }: Position, task: Task): void {
    const { id, name, result, error } = task;
    if (name === START) return;
    const interrupts = result ? [] : (task.questions ?? []).map(asInterrupt);
    if (result) this.update(task, result.cached ?? false);
    else if (interrupts.length > 0) this.interrupts(interrupts);
    const written = (): object => result?.shown ?? writesByKey(result?.writes ?? []);
    const payload = (): object => copyValue({ id, name, result: written(), interrupts, error: error ?? null });
    const unfinished = (): string => (error ? `failed: ${quote(error.message)}` : "is interrupted");
    this.debug(step + 1, "task_result", payload);
    this.log(step + 1, () => `${quote(name)} ${result ? `wrote ${quote(written())}` : unfinished()}`);
  }

  private update({ name, result }: Task, cached: boolean): void {
    const { bareKey } = this;
    this.emit("updates", () => {
      const writes = (result!.shown ? Object.entries(result!.shown) : result!.writes).filter(([key]) =>
        this.fields.some((field) => field.key === key),
      );
      const update = Object.fromEntries(writes);
      const repeatsKey = Object.keys(update).length < writes.length;
      const bare = (part: PlainObject): unknown => (bareKey === undefined ? part : part[bareKey]);
      const chunk = { [name]: repeatsKey ? writes.map(([key, value]) => bare({ [key]: value })) : bare(update) };
      return copyValue(cached ? { ...chunk, __metadata__: { cached } } : chunk);
    });
  }

  /** The run stops at a breakpoint. One that was given a subgraph's checkpoint says so under that namespace. */
  breakpoint(): void {
    const { checkpoint_id: id, checkpoint_ns: namespace } = this.options.configurable ?? {};
    this.interrupts([], id === undefined ? undefined : namespace);
  }

  private interrupts(interrupts: readonly object[], namespace?: string): void {
    for (const mode of ["updates", "values"] as const)
      this.emit(mode, () => ({ [INTERRUPT]: copyValue(interrupts) }), namespace);
  }

  private debug(step: number, type: string, payload: () => unknown): void {
    this.emit(type === "checkpoint" ? "checkpoints" : "tasks", payload);
    this.emit("debug", () => ({ step, type, timestamp: new Date().toISOString(), payload: payload() }));
  }

  private log(step: number, text: () => string): void {
    if (!(this.options.debug ?? this.flow.debug)) return;
    const place = [this.flow.name, this.namespace, `step ${step}`].filter(Boolean).join(" ");
    console.log(`[${printable(place)}] ${text()}`);
  }

  private readersOf(mode: StreamMode): ChunkStream[] {
    return this.streams.filter(
      (stream) => stream.modes.has(mode) && (stream === this.own || stream.subgraphs || mode === "custom"),
    );
  }

  private emit(mode: StreamMode, chunk: () => unknown, namespace = this.namespace): void {
    for (const stream of this.readersOf(mode)) stream.push(namespace, mode, chunk());
  }
}
