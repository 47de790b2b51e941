import type { Overwriting } from "../channels/overwrite";
import type { Command } from "../command";
import type { NodeConfig } from "../running/run-options";
import type { Send } from "../send";

type Part<Update> = Overwriting<Update> | Command<unknown, Overwriting<Update>> | Send;
type Settled<Update> = Part<Update> | readonly Part<Update>[] | null | undefined | void;

/** What a node may return. */
export type NodeResult<Update> = Settled<Update> | PromiseLike<Settled<Update>>;

/** A node: it reads the state, or a `Send`'s `args`, and returns what to write. */
export type NodeFunction<State, Update, Context = unknown> = (
  state: State,
  config: NodeConfig<Context>,
) => NodeResult<Update>;

type WrittenKeys<Result> = Result extends readonly (infer Each)[]
  ? WrittenKeys<Each>
  : Result extends Command<unknown, infer Update>
    ? WrittenKeys<Update>
    : Result extends Send
      ? never
      : Result extends object
        ? string extends keyof Result
          ? never
          : keyof Result
        : never;

type UnknownKeys<Result, Update> = Exclude<WrittenKeys<Awaited<Result>>, keyof Update | "__interrupt__"> & string;

/** TypeScript lets a callback return keys that nobody asked for. This makes them an error that names the key. */
export type OnlyKnownKeys<Result, Update> = [UnknownKeys<Result, Update>] extends [never]
  ? unknown
  : `The state has no key '${UnknownKeys<Result, Update>}'`;
