import { failureOf, WriteConflictError } from "../../database/internal";
import type { ConflictClause } from "../../database/internal";
import type { GuardedModel } from "../tables/guarded-table";
import type { Key } from "../tables/table-key";
import { partialStamps } from "./added-values";
import type { BuiltInsert } from "./built-insert";
import { Collisions } from "./collisions";
import { InsertPlan } from "./insert-plan";
import type { Outcome } from "./insert-plan";
import { readNewRows, refuseLostKey } from "./inserted-rows";
import type { Insertion } from "./insertion";
import { encodeKey } from "./key-code";
import { givenKeys, startKeySearch } from "./key-search";
import type { KeySearch } from "./key-search";
import { Repeats } from "./repeats";
import { FenceHit, returnsKeys, sendInsert, sendWatched } from "./watched-insert";
import type { Written } from "./watched-insert";
import type { Write } from "./write";

const ATTEMPTS = 8;

/** The rows of a statement can be told apart only if each is sent alone. Nothing of it is written yet. */
export class RowByRow extends Error {}
/** The write is refused, so the statement was not sent. */
export class Refused extends Error {}
/** Rolls an attempt back. `keys` are those of the rows that it may collide with. */
class Retry extends Error {
  constructor(readonly keys: readonly Key[] = []) {
    super();
  }
}

/**
 * Sends one INSERT until it is known what it did to each row. An absent row cannot be locked, so an upsert locks the
 * rows that it expects to meet, and is sent with a fence that stops it at any other. It is then rolled back, and tried
 * again with that row locked too.
 */
export class InsertAttempts {
  private checked: InsertPlan | undefined;
  /** Rows that earlier attempts have met. */
  private learnt: Key[] = [];
  private looks = true;
  private isFenced = true;
  private rehearses = false;

  /** `mayRestart` says that the transaction is the write's own, and holds nothing yet. */
  constructor(
    private readonly write: Write,
    private readonly model: GuardedModel,
    private readonly clause: ConflictClause | undefined,
    private readonly mayRestart: boolean,
  ) {}

  /** With no conflict clause the rules run before TypeORM builds the statement, and so before any transformer. */
  async checkFirst(insertions: readonly Insertion[]): Promise<void> {
    this.checked = new InsertPlan(this.write, this.model, insertions);
    await this.judge(this.checked, true);
  }

  deliver(insert: BuiltInsert): Promise<Outcome> {
    return this.clause?.overwrite.length ? this.upsert(insert, this.clause) : this.create(insert);
  }

  /** A snapshot makes the lock of any newer row fail. */
  private get isStrict(): boolean {
    return this.write.connection.readView?.isStrict ?? false;
  }

  /** Without a plain read, an upsert meets its fence at each row that exists. */
  private get mayRead(): boolean {
    return !this.isStrict || this.mayRestart || this.write.connection.readView!.isDroppable;
  }

  /** A statement that overwrites nothing. */
  private async create(insert: BuiltInsert): Promise<Outcome> {
    const { write, model, clause } = this;
    const plan = this.checked ?? new InsertPlan(write, model, insert.insertions ?? []);
    if (!this.checked) await this.judge(plan, false);
    for (let tries = 0; tries < ATTEMPTS; tries++) {
      const search = await this.search(insert, plan);
      const send = (): Promise<Outcome> => this.send(insert, plan, search);
      try {
        return await (search && !search.isCertain ? this.inSavepoint(send) : send());
      } catch (error) {
        if (!(error instanceof Retry)) throw error;
        if ((insert.insertions?.length ?? 0) > 1) throw new RowByRow();
      }
    }
    if (!clause && insert.insertions) refuseLostKey(write, model);
    return this.giveUp(insert);
  }

  private async upsert(insert: BuiltInsert, clause: ConflictClause): Promise<Outcome> {
    const { write, model } = this;
    const { connection } = write;
    const { inserts } = connection.dialect;
    const collisions = await Collisions.of(write, model, clause, insert.insertions ?? []);
    this.looks = this.mayRead;
    // Where the database tells of each collision, the fence only spares deadlocks and finds rows that meet each other.
    if (inserts.collisions && (!insert.insertions || (this.looks && write.isReporting(model)))) this.isFenced = false;

    for (let tries = 0; tries < ATTEMPTS; tries++) {
      const found = await this.look(collisions);
      // A savepoint from before the transaction first used the table would take the attempt's locks with it.
      if (this.isStrict && found.size === 0)
        await connection.execute(`SELECT 1 FROM ${model.table.path} WHERE 0 = 1${connection.dialect.lockClause}`);
      try {
        return await this.inSavepoint(async () => {
          const plan = await this.lock(insert, collisions, found);
          if (this.rehearses) await this.rehearse(insert, plan);
          await this.judge(plan, this.looks && collisions.isExact && !clause.isConditional && plan.isOneToOne);
          return this.send(insert, plan, await this.search(insert, plan));
        });
      } catch (error) {
        if (!(error instanceof Retry || error instanceof FenceHit)) throw error;
        this.learnt = [...this.learnt, ...(error instanceof Retry ? error.keys : error.collided)];
        // A rival's row shows in the next look. Otherwise only the statement can tell which row it has met.
        this.rehearses = error instanceof FenceHit && !inserts.collisions && (tries > 0 || !collisions.isExact);
        // One row keeps the lock that it has won. Several give theirs up, to take them in order.
        if (insert.insertions?.length === 1 && inserts.collisions) this.looks = false;
        else await this.restart();
      }
    }
    return this.giveUp(insert);
  }

  private async look(collisions: Collisions): Promise<Map<Insertion, Key[]>> {
    this.looks &&= this.mayRead;
    if (!this.looks) return new Map();
    const { connection } = this.write;
    const { dialect, readView } = connection;
    const look = (): Promise<Map<Insertion, Key[]>> => collisions.look();
    const found = await (dialect.failureAbortsTransaction ? connection.atomically(look) : look()).catch(
      (error: unknown) => {
        // The statement will fail on the same value or predicate, with the error that the caller expects.
        if (error instanceof WriteConflictError || dialect.isConflict(failureOf(error))) throw error;
        this.looks = false;
        return new Map<Insertion, Key[]>();
      },
    );
    if (this.isStrict && !readView?.isDroppable) await this.restart();
    return found;
  }

  private async lock(
    insert: BuiltInsert,
    collisions: Collisions,
    found: ReadonlyMap<Insertion, Key[]>,
  ): Promise<InsertPlan> {
    const { write, model, clause, learnt } = this;
    const { insertions = [] } = insert;
    const { overwritesOnce, collisions: tellsCollisions } = write.connection.dialect.inserts;
    const foreseen = [...found.values()].flat();
    if (tellsCollisions && learnt.length > 0) {
      const codes = new Set(foreseen.map(encodeKey));
      if (learnt.some((key) => !codes.has(encodeKey(key)))) this.splitIfEnforced(insert);
    }
    const locked = await collisions.lock([...foreseen, ...learnt]);
    const codesOf = (keys: readonly Key[] = []): string[] =>
      [...new Set(keys.map(encodeKey))].filter((code) => locked.has(code));
    const targets = new Map(
      insertions.map((one) => [one, insertions.length === 1 ? [...locked.keys()] : codesOf(found.get(one))]),
    );

    const claims = [...targets.values()].flat();
    // A row that was met and is not there was the statement's own.
    const meetsItself = !overwritesOnce && learnt.length > 0 && codesOf(learnt).length === 0;
    if (meetsItself || new Set(claims).size < locked.size) this.splitIfEnforced(insert);
    if (!overwritesOnce && learnt.length > 0 && (!insert.insertions || write.isReporting(model))) this.isFenced = false;

    const marks = overwritesOnce || insertions.length < 2 ? new Map<Insertion, string[]>() : collisions.marks(targets);
    const all = [...marks.values()].flat();
    if (new Set(all).size === all.length) return new InsertPlan(write, model, insertions, clause, locked, targets);
    const repeats = Repeats.among(marks, clause!.overwrite);
    const firsts = [...(repeats?.later ?? [])];
    const isClear = firsts.every(([first, later]) => {
      const codes = targets.get(first)!;
      return codes.length < 2 && later.every((one) => targets.get(one)!.every((code) => code === codes[0]));
    });
    if (!repeats || !isClear) {
      this.splitIfEnforced(insert);
      return new InsertPlan(write, model, insertions, clause, locked, targets);
    }
    // The fence would stop it at its own new row.
    if (firsts.some(([first, later]) => later.length > 0 && targets.get(first)!.length === 0)) this.isFenced = false;
    return new InsertPlan(write, model, [...repeats.later.keys()], clause, locked, targets, repeats);
  }

  /** Sends the statement with no fence, only to learn which rows it writes. */
  private async rehearse(insert: BuiltInsert, plan: InsertPlan): Promise<never> {
    const { write, model, clause } = this;
    const { others } = await sendWatched(write, model.table, insert, { clause, locked: new Set(plan.locked.keys()) });
    throw new Retry(others);
  }

  /** What the rules find stops the statement if it `isSure` to do as planned. Otherwise it counts once it has. */
  private async judge(plan: InsertPlan, isSure: boolean): Promise<void> {
    const { write } = this;
    const { proposals } = plan;
    if (isSure && !(this.clause && write.isReporting(this.model))) await write.check(proposals);
    else await write.judge(proposals);
    if (isSure && write.isRefused) throw new Refused();
    await write.invariants.lockParents(proposals);
  }

  private async send(insert: BuiltInsert, plan: InsertPlan, search: KeySearch | undefined): Promise<Outcome> {
    const { write, model, clause } = this;
    const isFenced = this.isFenced && Boolean(clause?.overwrite.length);
    // The parameters of a condition would come before ours, and stand after them.
    const takesStamps = clause && !clause.isConditional && model.stamps.length > 0;
    const stamps = takesStamps
      ? partialStamps(model, plan.proposals, (column) => clause.overwrite.includes(column))
      : [];
    for (const { field, proposals } of stamps) for (const proposal of proposals) proposal.noteSent([field.path]);
    const watch = { clause, locked: new Set(plan.locked.keys()), isFenced, search, stamps };
    const written = await sendWatched(write, model.table, insert, watch).catch((error: unknown) => {
      // The database may have choked on the very value that the rules refuse.
      if (!(error instanceof FenceHit) && !write.connection.dialect.isConflict(failureOf(error))) {
        for (const proposal of plan.proposals) write.refuse(write.verdict(proposal));
        write.stopIfRefused();
      }
      throw error;
    });
    const after = await plan.readLocked();
    const keys = after.size < plan.locked.size && !written.areNew ? [] : this.newKeys(insert, written, search);
    if (!plan.explains(written)) this.splitIfEnforced(insert);
    const created = insert.insertions ? await readNewRows(write, model, keys, this.isStrict) : [];
    const outcome = plan.outcome(written, after, created, search?.isOrdered ?? true);
    for (const proposal of outcome.stored.keys()) write.refuse(write.verdict(proposal));
    return insert.insertions ? outcome : { ...outcome, unlisted: keys };
  }

  /** Throws for another attempt if they are not known. */
  private newKeys(insert: BuiltInsert, written: Written, search: KeySearch | undefined): readonly Key[] {
    const { write, model, clause } = this;
    const isShort = !clause && written.others.length < (insert.insertions?.length ?? 0);
    if (isShort && write.connection.dialect.inserts.divertsRows) {
      const given = givenKeys(model.table, insert);
      if (!given) refuseLostKey(write, model);
      return given ?? written.others;
    }
    if (written.areNew) return written.others;
    const canUndo = Boolean(clause?.overwrite.length) || !search?.isCertain;
    // A second attempt would draw new numbers for its rows.
    if (canUndo && !write.isReporting(model))
      throw new Retry(written.collided.length > 0 ? written.collided : written.others);
    write.refuseUnchecked(model, "the rows that it wrote cannot be told from others", "Give each key as a plain value");
    return [];
  }

  private async giveUp({ sql, parameters }: BuiltInsert): Promise<Outcome> {
    const { write, model } = this;
    const entityName = model.name;
    if (!write.isForced && !write.isReporting(model)) {
      const setsKey = model.table.key.columns.some(({ databaseName }) => this.clause?.overwrite.includes(databaseName));
      const remedy = setsKey ? "If it changes their keys, leave the key out of what it overwrites" : "Try it again";
      throw new WriteConflictError(`An insert of ${entityName} kept meeting rows that it had not locked. ${remedy}.`, {
        entityName,
      });
    }
    write.refuseUnchecked(model, "it kept meeting rows that it had not locked", "Try it again");
    const result = await sendInsert(write, sql, [...parameters]);
    return { result, rows: new Map(), skipped: new Set(), stored: new Map(), repeated: [], unlisted: [] };
  }

  private search(insert: BuiltInsert, { locked }: InsertPlan): Promise<KeySearch> | undefined {
    const { table } = this.model;
    // Under row-level security RETURNING fails for a row that may not be read, and report mode must let that pass.
    const goesBare =
      !insert.hasReturning &&
      !this.clause &&
      this.write.isReporting(this.model) &&
      table.database.dialect.lockMayHideRows &&
      givenKeys(table, insert);
    return returnsKeys(table, insert) && !goesBare
      ? undefined
      : startKeySearch(this.write, table, insert, !this.clause, locked);
  }

  private splitIfEnforced({ insertions = [] }: BuiltInsert): void {
    if (insertions.length > 1 && !this.write.isReporting(this.model)) throw new RowByRow();
  }

  /** A database error that aborts the transaction leaves it aborted, as report mode must. */
  private inSavepoint<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.write.connection.attempt(work, (error) => error instanceof FenceHit);
  }

  /** Gives up the locks of a failed attempt, which are out of order, and the snapshot. */
  private async restart(): Promise<void> {
    const { connection } = this.write;
    const { restart } = connection.dialect.inserts;
    if (restart && this.mayRestart) await connection.execute(restart);
  }
}
