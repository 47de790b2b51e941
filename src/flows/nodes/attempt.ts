import { InvalidArgumentError } from "../../base/invalid-argument-error";
import { quote } from "../../base/message-text";
import type { Command } from "../command";
import { GraphInterrupt } from "../flow-errors";
import { withLangChainConfig } from "../langchain/ambient-config";
import type { RunContext } from "../running/run";
import type { NodeConfig, RunOptions } from "../running/run-options";
import { asInterrupt, type Question } from "../running/task";
import type { MessageFeed } from "../streams/message-feed";
import { copyForState, copyValue } from "../values/copy-value";
import { fingerprint } from "../values/fingerprint";
import { callSite } from "./call-site";
import type { Halt } from "./halt";
import { nodeConfig } from "./node-config";
import type { RetryPolicy } from "./retry-policy";

/** One run of one node in one step, in either kind of flow. It is the same for all its attempts. */
export interface NodeTask {
  readonly id: string;
  /** That of its node. */
  readonly name: string;
  readonly step: number;
  /** Where its subgraphs are stored. */
  readonly namespace: string;
  readonly metadata?: Readonly<Record<string, unknown>> | undefined;
  /** The checkpoint that its step starts from. */
  readonly checkpointId: string;
  /** Whether an earlier run may have tried it. */
  readonly isRepeated: boolean;
  readonly isSend?: boolean;
  /** In a LangGraph.js program: how it was planned, for its metadata. */
  readonly origin?: { readonly path: readonly unknown[]; readonly triggers: readonly string[] } | undefined;
  readonly retryPolicy?: RetryPolicy | undefined;
  /** For each attempt. */
  readonly timeoutMs?: number | undefined;
  /** Its node's earlier names. */
  readonly formerly?: readonly string[];
}

/** One try at a task. It gathers what the node does besides returning, where no `catch` of the node's can lose it. */
export class Attempt {
  readonly config: NodeConfig & RunOptions;
  /** Counts from 1. */
  readonly number: number;
  /** When the first attempt began. */
  readonly firstTime: number;
  /** What its node was given. */
  input: unknown;
  /** Present while somebody reads the `messages` stream. */
  feed: MessageFeed | undefined;
  ended = false;
  /** Set once the attempt is interrupted. */
  questions: Question[] | undefined;
  /** The ids of the questions that it has asked, answered or not. */
  private asked: Set<string> | undefined;
  /** A mistake that fails the attempt even if the node catches it. */
  fault: Error | undefined;
  /** What its subgraphs have sent up with `Command.PARENT`. */
  commands: Command[] | undefined;
  effects: unknown[] | undefined;
  /** The subgraphs and waits that it has started, each with a way to stop it if only an unread stream keeps it going. */
  subgraphs: { done: Promise<unknown>; abandon: (() => void) | undefined }[] | undefined;
  private counts: Map<string, number> | undefined;

  constructor(
    readonly run: RunContext,
    readonly task: NodeTask,
    readonly halt: Halt,
    earlier?: Attempt,
  ) {
    this.number = earlier ? earlier.number + 1 : 1;
    this.firstTime = earlier ? earlier.firstTime : Date.now();
    this.config = nodeConfig(run, task, halt, this.number, this.firstTime);
  }

  /** Runs users' code so that what it calls of LangChain finds the config without being passed it. */
  withConfig<Argument>(work: (argument: Argument) => unknown, argument: Argument): unknown {
    const { config, run } = this;
    const langChain = run.trace?.langChain ?? run.flow?.langChain;
    return (langChain ?? config.callbacks !== run.options.callbacks)
      ? withLangChainConfig(config, () => work(argument), langChain)
      : work(argument);
  }

  /** How many times this has been called with the key before. */
  count(key: string): number {
    const count = (this.counts ??= new Map()).get(key) ?? 0;
    this.counts.set(key, count + 1);
    return count;
  }

  /** Gives the answer to a question, or interrupts the attempt with it. */
  ask(callPath: string, given: unknown, key: string | number | undefined): unknown {
    const { session } = this.run;
    let question: Question;
    try {
      if (this.ended)
        throw new InvalidArgumentError(
          "interrupt",
          `interrupt() was called after node ${quote(this.task.name)} had ended`,
        );
      if (!session.canAsk) {
        throw new InvalidArgumentError(
          "checkpointer",
          "interrupt() needs a graph compiled with a checkpointer, or the run option onInterrupt",
        );
      }
      question = this.questionFor(callPath, copyForState(given, "interrupt"), key);
    } catch (error) {
      throw (this.fault = error as Error);
    }
    const answer = session.questions?.answers.get(question.id);
    if (answer) return copyValue(answer.value);
    throw this.pause([question]);
  }

  /** Interrupts the attempt for a node that has thrown a `NodeInterrupt`. It runs again whatever the answer is. */
  pauseFor(value: unknown): GraphInterrupt {
    return this.pause([this.questionFor("", copyForState(value, "interrupt"), "thrown")]);
  }

  /** Marks the attempt as interrupted, and gives the error that unwinds its node. */
  pause(questions: readonly Question[]): GraphInterrupt {
    if (!this.ended) this.questions = (this.questions ?? []).concat(questions);
    return new GraphInterrupt(questions.map(asInterrupt));
  }

  /** Ends an attempt that was interrupted or made a mistake, even if users' code has caught that. */
  rethrowIfCaught(): void {
    if (this.questions ?? this.fault) throw this.fault;
  }

  /** A subgraph may outlive the `Promise.all` that it was part of. Its questions and checkpoints still belong to the task. */
  async settleSubgraphs(): Promise<void> {
    for (let started = this.subgraphs; started; started = this.subgraphs) {
      this.subgraphs = undefined;
      for (const { abandon } of started) abandon?.();
      await Promise.allSettled(started.map(({ done }) => done));
    }
  }

  private questionFor(callPath: string, value: unknown, key: string | number | undefined): Question {
    const nth = (mark: string): string =>
      fingerprint([this.task.namespace, callPath, mark, this.count(`${callPath} ${mark}`)]);
    const place = key === undefined ? callSite() : undefined;
    const site = place === undefined ? undefined : nth(`at ${place}`);
    const asked = (this.asked ??= new Set());
    const own = nth(key === undefined ? fingerprint({ interrupt: value }) : `key ${key}`);
    const id = this.run.session.questions?.identify(own, site, asked) ?? own;
    asked.add(id);
    return { id, value, site };
  }
}
