import type { ExecutionContext, FactoryProvider, ModuleMetadata } from "@nestjs/common";
import { ANYTHING, BOOLEAN, FUNCTION } from "../base/expectations";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { checkArgument, checkOptions, isRecord } from "../base/option-checks";
import type { Expected, OptionTable } from "../base/option-checks";
import type { GuardOptions } from "../guard/index";
import { checkProblemOptions } from "../http/problem-options";
import type { ProblemOptions } from "../http/problem-options";
import type { ContextOf } from "../http/request-context";
import type { ThreadsOptions } from "../threads/index";
import type { WorkersOptions } from "../workers/index";

interface WorkersRole {
  /** `false` in a process that only writes, and in tests that run the work themselves. */
  readonly start?: boolean | undefined;
}

/** The set-up that the application and the TypeORM command line share. */
export interface StateGraphOptions {
  /** The options of `createGuard`. Nest is the container, and `onError` is Nest's logger by default. */
  readonly guard?: Omit<GuardOptions, "container"> | undefined;
  /** The options of `createThreads`, which is called only if this is given. */
  readonly threads?: Omit<ThreadsOptions, "guard" | "container"> | undefined;
  /**
   * The options of `createWorkers`, which is called only if this is given. With `start: false` the process only writes
   * work, which also suits tests and `manualInitialization`.
   *
   * `app.close()` waits for running jobs before TypeORM closes. That comes after your own `onModuleDestroy` hooks, so
   * close what jobs need in `beforeApplicationShutdown` or later.
   */
  readonly workers?: (Omit<WorkersOptions, "guard" | "threads"> & WorkersRole) | undefined;
  /** How the exception filter words refusals. */
  readonly problems?: ProblemOptions | undefined;
  /**
   * Gives each request's write context. It runs after Nest's guards, so it can read what they found.
   *
   * It is a global interceptor. So it reaches HTTP routes, GraphQL resolvers and `createMicroservice`, but
   * `connectMicroservice` only with `inheritAppConfig`, and gateways only from NestJS 12 on. If you serve more than
   * HTTP, check `getType()`, which is `"http"`, `"graphql"`, `"rpc"` or `"ws"`.
   */
  readonly context?: ContextOf<ExecutionContext> | undefined;
  /**
   * Gives the write context of each message to a gateway or a microservice. It adds to what `context` gave, if that
   * ran. It runs after Nest's guards and before the handler's own interceptors, with no change to the bootstrap. A
   * throw fails the message.
   */
  readonly messageContext?: ContextOf<ExecutionContext> | undefined;
}

/** What must be known before any provider is built. */
export interface ModuleWiring {
  /** The `name` that was given to `TypeOrmModule`, if any. */
  readonly dataSourceName?: string | undefined;
  /** `false` leaves it to you to place `ProblemFilter`. */
  readonly filter?: boolean | undefined;
}

export interface StateGraphAsyncOptions extends ModuleWiring {
  readonly imports?: ModuleMetadata["imports"];
  /**
   * None of these may need the DataSource, which is made from what the factory gives. Inject `ModuleRef` instead, and
   * look the provider up when it is used, as in `currentManager: () => moduleRef.get(TransactionHost, { strict: false
   * }).tx`.
   */
  readonly inject?: FactoryProvider["inject"];
  readonly useFactory: (...injected: never[]) => StateGraphOptions | PromiseLike<StateGraphOptions>;
}

export const WIRING = { dataSourceName: ANYTHING, filter: ANYTHING };

const PART: Expected = { text: "an object of options", fits: (value) => isRecord(value ?? {}) };
const OPTIONS: Record<keyof StateGraphOptions, Expected> = {
  guard: PART,
  threads: PART,
  workers: PART,
  problems: ANYTHING,
  context: FUNCTION,
  messageContext: FUNCTION,
};

export function checkStateGraphOptions(caller: string, options: StateGraphOptions, more: OptionTable = {}): void {
  checkOptions(caller, options, { ...OPTIONS, ...more });
  checkProblemOptions(caller, options.problems ?? {});
  checkArgument("start", options.workers?.start ?? true, BOOLEAN, `${caller}: \`workers.start\` must be`);
  for (const name of ["guard", "threads", "workers"] as const) {
    const supplied = ["container", "guard", "threads"].find((key) => key in (options[name] ?? {}));
    if (supplied)
      throw new InvalidArgumentError(name, `${caller}: Leave out \`${name}.${supplied}\`. The module supplies it.`);
  }
}
