import { isThenable } from "../base/coroutine";
import { reportError } from "../base/report-error";
import { SetupError } from "../database/internal";
import type { Database, LoanTerms } from "../database/internal";
import type { WriteContext } from "../rules/write-context";
import { bypassOf } from "./bypass";
import type { BypassKind } from "./bypass";
import { ChangeLog } from "./changes/change-log";
import { Constraints } from "./constraints/constraints";
import type { RowViolation } from "./guard-errors";
import type { GuardOptions } from "./guard-options";
import { History } from "./history/history";
import { AutomaticMoves } from "./machines/automatic-moves";
import { TransitionHooks } from "./machines/transition-hooks";
import { Catalog } from "./tables/catalog";
import type { GuardedModel } from "./tables/guarded-table";
import { Tenants } from "./tenants/tenants";
import type { Move, MoveOrigin } from "./writes/move";
import type { Proposal } from "./writes/proposal";
import { StatementNet } from "./writes/statement-net";

interface Recorder {
  records(model: GuardedModel, field: string): boolean;
  /** `edits` are the updates and deletes of rows whose timers may be concerned although they have not moved. */
  record(origin: MoveOrigin, moves: readonly Move[], edits: readonly Proposal[]): Promise<void>;
}

/** What the parts of one guard share. */
export class GuardCore {
  readonly history: History | undefined;
  readonly changes: ChangeLog;
  readonly tenants: Tenants;
  readonly constraints = new Constraints(this);
  readonly hooks = new TransitionHooks(this);
  readonly automatic = new AutomaticMoves(this);
  readonly net: StatementNet;
  /** What stores something for moves, beside the history. */
  readonly recorders: Recorder[] = [];
  /** How rules and hooks are watched while they run. */
  readonly terms: LoanTerms;
  /** Checks that need the entities, made at start-up. */
  private readonly waiting: ((catalog: Catalog) => void)[] = [];
  private built: Catalog | undefined;

  constructor(
    readonly database: Database,
    readonly options: GuardOptions,
  ) {
    this.terms = { timeoutMs: options.ruleTimeoutMs, report: (error) => this.reportError(error) };
    this.net = new StatementNet(this);
    this.changes = new ChangeLog(database);
    this.tenants = new Tenants(database, options.tenantField);
    this.history = options.history === false ? undefined : new History(database);
  }

  get catalog(): Catalog {
    if (this.built) return this.built;
    throw new SetupError("not_initialized", "The guard knows no entities yet. Await dataSource.initialize() first.");
  }

  get isStarted(): boolean {
    return this.built !== undefined;
  }

  get bypass(): BypassKind | undefined {
    return bypassOf(this);
  }

  start(): void {
    const catalog = new Catalog(
      this.database,
      this.options.models ?? [],
      this.options.container,
      this.history !== undefined,
    );
    this.tenants.start();
    this.built = catalog;
    this.net.cover(catalog);
    for (const check of this.waiting) check(catalog);
  }

  /** Runs a check now if the entities are known, and otherwise as part of `initialize()`. */
  whenStarted(check: (catalog: Catalog) => void): void {
    if (this.built) check(this.built);
    else this.waiting.push(check);
  }

  /** The context in which the system makes a move that follows from a write in this one. */
  asSystem(context: WriteContext, reason: string | undefined): WriteContext {
    const { systemActor: actor } = this.options;
    return Object.freeze({ ...context, ...(reason !== undefined && { reason }), ...(actor && { actor }) });
  }

  /** No write is ever only reported. */
  get alwaysEnforces(): boolean {
    return (this.options.mode ?? "enforce") === "enforce";
  }

  /** Anything but a plain `"report"` enforces. */
  isReporting(entityName: string, context: WriteContext): boolean {
    const { mode } = this.options;
    return (typeof mode === "function" ? mode(entityName, context) : mode) === "report";
  }

  reportViolation(violation: RowViolation, context: WriteContext): void {
    const listener = this.options.onViolation ?? ((found) => console.warn("model-state-graph would refuse:", found));
    void this.shielded(() => listener(violation, context));
  }

  /** Runs a user's callback whose error is no concern of the caller's. Gives a promise only if the callback does. */
  shielded(callback: () => unknown): Promise<void> | undefined {
    try {
      const result = callback();
      if (!isThenable(result)) return undefined;
      return Promise.resolve(result).then(
        () => undefined,
        (error: unknown) => this.reportError(error),
      );
    } catch (error) {
      this.reportError(error);
      return undefined;
    }
  }

  reportError(error: unknown): void {
    void reportError(error, this.options.onError);
  }
}
