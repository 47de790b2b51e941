import { quote } from "../../base/message-text";
import { hasListeners, isUnobserved, tellOfWrite, WriteConflictError } from "../../database/internal";
import type { Connection, Selector } from "../../database/internal";
import { toViolation } from "../../rules/violation";
import { currentContext, inContext } from "../../rules/write-context";
import type { WriteContext } from "../../rules/write-context";
import type { GuardCore } from "../guard-core";
import { InvalidModelError, UnguardedWriteError, VIOLATIONS_KEPT } from "../guard-errors";
import type { RowViolation } from "../guard-errors";
import { storeContext } from "../history/stored-context";
import { InvariantKeeper } from "../invariants/invariant-keeper";
import type { GuardedModel, GuardedTable, Row } from "../tables/guarded-table";
import { RowReader } from "../tables/row-reader";
import type { Key } from "../tables/table-key";
import { transitionChannel } from "../telemetry";
import type { EntityCopy } from "../tracking/entity-copy";
import { noteWarnings } from "../warnings";
import { sendUnsent } from "./added-values";
import { completeProposals } from "./complete-proposals";
import { inRow, judge, warningsOf } from "./judge";
import { movesOf } from "./move";
import type { Move, MoveOrigin, StoredContext } from "./move";
import type { Proposal } from "./proposal";
import type { Statement } from "./statement";

/** One guarded write, on whichever path. Its proposals are checked, then written by the path, then settled. */
export class Write implements MoveOrigin {
  readonly context: WriteContext = currentContext();
  readonly isForced: boolean;
  readonly invariants: InvariantKeeper;
  readonly violations: RowViolation[] = [];
  /** The moves that `onTransition` handlers wait for. */
  readonly hooked: Move[] = [];
  /** Its rows become entities, as those of a transition do, and so are read as `find` would read them. */
  showsRows = false;
  /** In report mode: TypeORM has thrown after its statement, whose rows are stored and recorded. */
  hasFailedLate = false;
  /** It is a save, whose statements' changes are recorded together at its end. */
  holdsChanges = false;
  /** The driver's error, if the database has refused a part of it. */
  cause: unknown;
  rowsChecked = 0;
  /** Also those that were only reported. */
  violationsFound = 0;
  private refusals = 0;
  private readonly alterationsBefore: number;
  private stored: StoredContext | undefined;
  private time: number | undefined;

  constructor(
    readonly core: GuardCore,
    readonly connection: Connection,
  ) {
    this.isForced = core.bypass !== undefined;
    this.alterationsBefore = connection.alterations;
    this.invariants = new InvariantKeeper(this);
  }

  /** The time of all its stamps. */
  get now(): number {
    return (this.time ??= Date.now());
  }

  get isRefused(): boolean {
    return this.refusals > 0;
  }

  /** It runs no more of the application's code than someone has a use for, and in report mode listeners only for a timer's date. */
  reader(table: GuardedTable): RowReader {
    const isShown = (model: GuardedModel): boolean =>
      this.core.hooks.covers(model) ||
      this.core.recorders.some((recorder) =>
        [...model.book.graphs.keys()].some((field) => recorder.records(model, field)),
      );
    return new RowReader(this.connection, table, {
      virtual: table.columns.hasVirtual && (table.rulesReadVirtual || this.showsRows || table.models.some(isShown)),
      listeners:
        this.showsRows ||
        table.models.some(({ hasDatedTimers }) => hasDatedTimers) ||
        !table.models.some((model) => this.isReporting(model)),
    });
  }

  /** Locks the rows and reads them. Their parents come first, as they do for every writer. */
  lock(table: GuardedTable, keys: readonly Key[], scope?: Selector): Promise<Row[]> {
    const reader = this.reader(table);
    if (table.watches.length === 0) return reader.readByKeys(keys, true, scope);
    return this.invariants
      .lockParentsOf(table, reader.byKeys(keys, scope))
      .then(() => reader.readByKeys(keys, true, scope));
  }

  /** In report mode the caller's entities stay as TypeORM leaves them. */
  watchOnlyIfReporting(copies: readonly EntityCopy[]): void {
    if (this.core.options.mode === undefined) return;
    const models = new Set(copies.flatMap(({ shape }) => this.core.catalog.modelOf(shape.metadata) ?? []));
    const enforced = [...models].filter((model) => !this.isReporting(model)).map(({ shape }) => shape);
    for (const copy of copies) {
      const isGuarded = this.core.catalog.modelOf(copy.shape.metadata) !== undefined;
      copy.isOnlyWatched = isGuarded ? !enforced.includes(copy.shape) : enforced.length === 0;
    }
  }

  /** Tells listeners of a builder's write. Without the guard they would meet no lock, so their repositories join it. */
  async tell(when: "Before" | "After", { model, facts }: Statement): Promise<void> {
    const { connection } = this;
    if (!isUnobserved(connection.dataSource))
      await connection.lend(() => tellOfWrite(connection.runner, when, model.metadata, facts), this.core.terms);
  }

  isReporting(model: GuardedModel): boolean {
    return this.core.options.mode !== undefined && this.core.isReporting(model.name, this.context);
  }

  storedContext(model: GuardedModel): StoredContext {
    return (this.stored ??= storeContext(
      this.context,
      this.isReporting(model) ? (error) => this.core.reportError(error) : undefined,
    ));
  }

  /** Adds events and stamps, runs the rules, and leaves what they find on each proposal. Report mode tells that and goes on. */
  async judge(proposals: readonly Proposal[]): Promise<void> {
    const completing = completeProposals(this, proposals);
    if (completing) await completing;
    if (this.core.tenants.heldTo(this.context) !== undefined) this.holdToTenant(proposals);
    if (this.isForced) return;
    const fresh = proposals.filter(({ violations }) => !violations);
    for (const { stored, isPlain } of fresh) if (isPlain !== Boolean(stored)) this.rowsChecked++;
    const reported = this.core.options.mode ? fresh.filter(({ model }) => this.isReporting(model)) : [];
    if (reported.length > 0) {
      const onError = (error: unknown): void => this.core.reportError(error);
      await Promise.resolve()
        .then(() => judge(this.connection, reported, { ...this.core.terms, isShielded: true }))
        .catch(onError);
    }
    await judge(
      this.connection,
      reported.length > 0 ? fresh.filter((proposal) => !reported.includes(proposal)) : fresh,
      this.core.terms,
    );
  }

  private holdToTenant(proposals: readonly Proposal[]): void {
    for (const proposal of proposals) {
      const objection = this.core.tenants.objectionTo(proposal);
      if (objection) [proposal.isImpossible, proposal.violations] = [true, [objection]];
    }
  }

  /** The violations that stand in a proposal's way. Those that are only to be reported are told here, once. */
  verdict(proposal: Proposal): RowViolation[] {
    if (!proposal.violations?.length || proposal.isReported) return [];
    const found = proposal.violations.map((violation) => inRow(proposal, violation));
    this.violationsFound += found.length;
    if (proposal.isImpossible) return found;
    if (!this.isReporting(proposal.model)) return [...found, ...this.foreseen(proposal)];
    proposal.isReported = true;
    for (const violation of found) this.core.reportViolation(violation, this.context);
    return [];
  }

  /** Judges the proposals, and refuses the write if any is invalid. `stopIfRefused` then throws. */
  async check(proposals: readonly Proposal[]): Promise<void> {
    await this.judge(proposals);
    if (!this.isRefused && !proposals.some(({ violations }) => violations?.length)) return;
    const verdicts = proposals.map((proposal) => this.verdict(proposal));
    if (!this.isRefused && verdicts.every((found) => found.length === 0)) return;
    verdicts.forEach((found, at) => this.refuse(found.length > 0 ? found : this.foreseen(proposals[at]!)));
  }

  /** What the database would have refused too, in a write that does not get that far. */
  private foreseen(proposal: Proposal): RowViolation[] {
    return proposal.stored
      ? []
      : this.core.constraints.foresee(proposal).map((violation) => inRow(proposal, violation));
  }

  refuse(violations: readonly RowViolation[]): void {
    if (violations.length === 0) return;
    this.refusals += violations.length;
    this.violations.push(...violations.slice(0, VIOLATIONS_KEPT - this.violations.length));
  }

  stopIfRefused(): void {
    if (this.refusals > 0)
      throw new InvalidModelError(
        [...this.violations],
        this.refusals,
        this.cause === undefined ? undefined : { cause: this.cause },
      );
  }

  /** Throws, unless rules are skipped or only reported. */
  refuseUnchecked(model: GuardedModel, problem: string, remedy: string): void {
    const error = this.core.net.objection(new UnguardedWriteError(model.name, problem, remedy));
    if (error) throw error;
  }

  /** Throws, unless rules are skipped or only reported. */
  refuseStale(row: Row, fields: readonly string[]): void {
    if (fields.length === 0 || this.isForced) return;
    const facts = { entityName: row.model.name, entityId: row.model.shape.entityId(row.values) };
    const message = `${facts.entityName} ${quote(facts.entityId)} has changed since it was loaded, in ${fields.join(", ")}. Load it again.`;
    if (!this.isReporting(row.model)) throw new WriteConflictError(message, { ...facts, fields });
    const violation = toViolation({ code: "write_conflict", message, params: { fields } }, fields[0]!, "Guard");
    this.core.reportViolation({ ...violation, ...facts }, this.context);
  }

  /** After an UPDATE: learns what each row holds now. It reads them again only if it must, or if `reread` says so. */
  async observe(proposals: readonly Proposal[], reread = false): Promise<void> {
    const unsure: Proposal[] = [];
    reread ||= this.connection.alterations !== this.alterationsBefore;
    for (const proposal of proposals) {
      const isAwaited =
        this.core.hooks.awaits(proposal) || mayDeriveDate(proposal.model) || proposal.model.auditsAutomatic;
      if (proposal.isKept && !reread && !isAwaited) proposal.assumeStored();
      else unsure.push(proposal);
    }
    if (unsure.length === 0) return;
    const rows = await this.reader(unsure[0]!.model.table).readAgain(unsure.map(({ before }) => before!));
    unsure.forEach((proposal, at) => {
      const [problem, remedy] = ["it changes the row's key or class", "Insert a new row and delete the old one"];
      if (rows[at]) proposal.readStored(rows[at]);
      else this.refuseUnchecked(proposal.model, problem, remedy);
    });
  }

  /** After a write: checks what could not be checked before it, and records it unless the write is refused by now. */
  async settle(proposals: readonly Proposal[]): Promise<void> {
    if (proposals.some(({ model }) => model.book.hasAdditions) && !this.isRefused) {
      const stored = proposals.filter((proposal) => proposal.stored);
      await completeProposals(this, stored);
      await sendUnsent(this, stored);
    }
    const unjudged = proposals.filter(({ stored, violations }) => stored && !violations);
    if (unjudged.length > 0) await this.check(unjudged);
    if (!this.isRefused) await this.record(proposals);
  }

  /** History, hooks and invariants, for at most a batch of stored rows of one table. */
  async record(proposals: readonly Proposal[]): Promise<void> {
    const table = proposals[0]?.model.table;
    const recording = this.recordChanges(proposals);
    if (recording) await recording;
    if (table?.actsAtCommit) await this.invariants.schedule(table, proposals);
    const moves: Move[] = [];
    for (const proposal of proposals) if (proposal.stored) movesOf(proposal, moves);
    const edits = proposals.filter(({ model, origin, before, stored }) =>
      origin.kind === "delete" ? model.hasLastingTimers : model.hasDatedTimers && before && stored,
    );
    if (moves.length + edits.length === 0) return;
    const { dialect, dataSource } = this.connection;
    const record = async (): Promise<void> => {
      if (moves.length > 0) await this.core.history?.record(this, moves);
      for (const recorder of this.core.recorders) await recorder.record(this, moves, edits);
    };
    await (dialect.inserts.keepingLastKey?.(dataSource, record) ?? record());
    this.announce(moves);
  }

  /** The warnings and the audited fields of rows of one table that are written. */
  recordChanges(proposals: readonly Proposal[]): Promise<void> | undefined {
    this.warn(proposals);
    return proposals[0]?.model.table.isAudited
      ? this.core.changes.record(this, proposals, this.holdsChanges)
      : undefined;
  }

  warn(proposals: readonly Proposal[]): void {
    noteWarnings(this.connection, () => proposals.flatMap(warningsOf));
  }

  /** Hands recorded moves to the hooks and to telemetry. */
  announce(moves: readonly Move[]): void {
    const { hooks } = this.core;
    for (const move of moves) {
      if (hooks.enqueue(this, move)) this.hooked.push(move);
      if (!transitionChannel.hasSubscribers) continue;
      const { proposal, field, from, to, event } = move;
      const entityId = proposal.model.shape.entityId(proposal.stored!.values);
      const message = { entityName: proposal.model.name, entityId, field, from, to, event, forced: this.isForced };
      this.connection.log.add({ afterCommit: () => inContext(this.context, () => transitionChannel.publish(message)) });
    }
  }
}

/** Whether a timer's date may depend on what TypeORM or a load listener makes of the written values. */
function mayDeriveDate({ hasDatedTimers, shape, metadata }: GuardedModel): boolean {
  return hasDatedTimers && (shape.members.some(({ isAutomatic }) => isAutomatic) || hasListeners(metadata, "Load"));
}
