import { QueryFailedError } from "typeorm";
import type { EntityManager } from "typeorm";
import { isTypeorm03 } from "../support/databases";
import type { Application } from "./application";
import { featuresOf } from "./coverage";
import { namesRowTwice, writtenBy } from "./object-graph";
import { Inputs } from "./inputs";
import { Masks, windBackClocks } from "./masks";
import { operations } from "./operations";
import type { Operation } from "./operations";
import { picture, sortedBy } from "./picture";
import { Random } from "./random";
import type { Mode } from "./rules";
import { linksOf } from "./schema";
import type { EntitySpec } from "./schema";
import { Snapshots } from "./snapshots";
import { callOf, isInsert, Notes } from "./step";
import type { Outcome, Step } from "./step";
import type { Rows } from "./tables";

const ROLL_BACK = new Error("Rolled back on purpose");

/** One application's way through a series of operations, from empty tables. `mode` is that of the guarded twin. */
export class Run {
  manager: EntityManager;
  rows: Rows = {};
  readonly steps: Step[] = [];
  readonly snapshots: Snapshots | undefined;
  private readonly texts: Record<string, string> = {};
  private readonly masks = new Masks();
  private copies: [EntitySpec, object][] = [];
  private readonly spoiled = new Set<object>();
  private queue: Operation[] = [];
  private notes = new Notes();
  /** The steps since the outermost transaction began. */
  private uncommitted: Notes[] = [];
  private thrown: unknown;
  private fault: unknown;
  private depth = 0;
  private isMuted = false;
  private isStopped = false;

  constructor(
    readonly application: Application,
    readonly mode: Mode,
    /** Sees each step, and tells whether to go on. */
    private readonly onStep = (_step: Step) => true,
  ) {
    this.manager = application.dataSource.manager;
    if (!application.guard) this.snapshots = new Snapshots(this);
  }

  get schema() {
    return this.application.schema;
  }

  get classes() {
    return this.application.classes;
  }

  async perform(series: Operation[]) {
    this.application.hear = (name, seen, runner) => {
      if (this.isMuted) return;
      // A lazy load makes a runner of its own, which on plain SQLite is everyone's.
      const own = this.application.lazyLoads.isLoading && this.depth === 0 ? undefined : this.manager.queryRunner;
      const members = Object.entries(seen).map(([key, value]) => [
        key,
        picture(value, key === "databaseEntity" || name.endsWith("Load")),
      ]);
      this.notes.events.push({
        "@": name,
        ...Object.fromEntries(members),
        ...(own && runner && { isCallersRunner: String(runner === own) }),
      });
    };
    this.rows = await this.application.tables.empty();
    this.queue = [...series];
    while (this.queue.length > 0) await this.next();
    if (this.fault) throw this.fault;
    return this.steps;
  }

  say(name: string, ...parameters: unknown[]) {
    this.notes.calls.push(callOf(name, parameters));
  }

  note(fact: string) {
    this.notes.facts.add(fact);
  }

  /** Calls TypeORM or the guard. What they throw is an outcome, and any other error is a fault of the test. */
  async attempt(call: () => Promise<any>) {
    try {
      return await call();
    } catch (error) {
      this.thrown = error;
      // Statements that ran beside the one that failed may still be on their way.
      for (let trips = this.notes.facts.has("persists") ? 4 : 1; trips > 0; trips--) {
        await new Promise(setImmediate);
        await this.manager.query("SELECT 1").catch(() => {});
      }
      throw error;
    } finally {
      await this.application.lazyLoads.finish();
    }
  }

  /** The same, noting which way the call took. */
  onItsWay(method: "save" | "transition", call: () => Promise<any>) {
    return this.attempt(() => this.application.ways.of(method, call, (way) => this.note(way)));
  }

  /** Calls a method of the manager. */
  call(method: string, ...parameters: any[]): Promise<any> {
    this.say(method, ...parameters);
    if (method === "insert" || method === "upsert") this.give(parameters[1]);
    this.note(method);
    return this.attempt(() => this.manager[method](...parameters));
  }

  /** Calls `save` or one of its kin. */
  async persist(method: string, entity: EntitySpec, type: any, input: any, options: any) {
    const written = writtenBy(this.schema, entity, input);
    const isTwice = namesRowTwice(written);
    // The enforcing guard takes the second copy for a stale one, at a moment when no plain twin can do the same.
    if (isTwice && this.mode === "accept") return undefined;
    // TypeORM 1 then writes no row, and whether the guard still replaces its false nulls depends on when it locks.
    const isAlready = ([{ id, tenant }, { name }]) =>
      this.rows[name.toLowerCase()]!.some(
        (row) =>
          String(row.id) === String(id) &&
          row.tenant === tenant &&
          row.deleted !== undefined &&
          Boolean(row.deleted) === (method === "softRemove"),
      );
    if (this.mode === "accept" && !isTypeorm03 && ["softRemove", "recover"].includes(method) && written.some(isAlready))
      return undefined;
    const refersToItself = (spec: EntitySpec) => linksOf(this.schema, spec).some(({ target }) => target === spec);
    if (isTwice || written.some(([, spec]) => refersToItself(spec))) this.note("may race");
    this.note("persists");
    this.say(method, ...(type ? [type] : []), input, ...(Object.keys(options).length > 0 ? [options] : []));
    this.give(input);
    this.note(method);
    this.note(`persists: ${entity.name}`);
    if (options.transaction === false) this.note("no transaction");
    const succeed = await this.snapshots?.beforePersist(method, entity, type, input);
    const call = () => this.manager[method](...(type ? [type] : []), input, options);
    const result = await (method === "save" ? this.onItsWay(method, call) : this.attempt(call));
    succeed?.();
    return result;
  }

  /** Makes a query builder, and calls each `[method, ...parameters]` on it. */
  build(...calls: any[][]): Promise<any> {
    const chain = calls.map(([method, ...parameters]) => callOf(method, parameters));
    this.notes.calls.push(() => ["createQueryBuilder()", ...chain.map((call) => call())].join("."));
    for (const [method, values] of calls) {
      if (method === "values") this.give(values);
      this.note(`builder.${method}`);
    }
    return this.attempt(() =>
      calls.reduce(
        (builder: any, [method, ...parameters]) => builder[method](...parameters),
        this.manager.createQueryBuilder(),
      ),
    );
  }

  /** Has these objects compared after the step. */
  give(input: any) {
    const objects = [input].flat();
    if (objects.length > 1) this.note("batched input");
    this.notes.given.push(...objects);
    reachable(objects, this.notes.reached);
    this.notes.passed.push(...picture(this.notes.given).slice(-objects.length));
  }

  keep(entity: EntitySpec, copy: object) {
    this.copies = [...this.copies.slice(-11), [entity, copy]];
    return copy;
  }

  copiesOf(entity: EntitySpec) {
    return this.copies.filter(([spec]) => spec === entity).map(([, copy]) => copy);
  }

  /** For the test's own reads, of which listeners' records must know nothing. */
  async muted<T>(work: () => Promise<T>) {
    this.isMuted = true;
    return work().finally(() => (this.isMuted = false));
  }

  private async next() {
    const operation = this.queue.shift()!;
    const random = new Random(operation.seed);
    if (this.depth === 0) this.uncommitted = [];
    if (operation.kind === "transaction") return this.transaction(operation, random);

    const inputs = new Inputs(this, operation.tag);
    const entity = random.pickNamed(this.schema.entities, ({ name }) => name);
    const context = { run: this, random, inputs, entity, type: inputs.type(random, entity), tag: operation.tag };
    const outcome = await outcomeOf(async () => operations[operation.kind](context));
    if (outcome.error && outcome.error !== this.thrown) this.fault ??= outcome.error;
    this.note(this.depth > 0 ? "in a transaction" : "outside a transaction");
    this.uncommitted.push(this.notes);
    // After an SQL error PostgreSQL takes nothing but a rollback. TypeORM's own crash in a save may hide one beside it.
    const hasCrashed = outcome.error instanceof TypeError && this.notes.facts.has("persists");
    const mayHaveSqlError = outcome.error instanceof QueryFailedError || hasCrashed;
    const isAborted = this.depth > 0 && this.schema.kind === "postgres" && mayHaveSqlError;
    await this.record(operation, outcome, entity, !isAborted);
    if (isAborted) throw ROLL_BACK;
  }

  /** Runs the next few operations in a transaction, which inside another is a savepoint, or just on one runner. */
  private async transaction(operation: Operation, random: Random) {
    const outer = this.manager;
    const first = this.uncommitted.length;
    const form = outer.queryRunner
      ? "transaction"
      : random.weighted({ transaction: 3, startTransaction: 2, createQueryRunner: 1 });
    const [length, commits] = [random.int(1, 4), random.chance(0.6)];
    const levels = form === "createQueryRunner" ? 0 : 1;
    const body = async (manager: EntityManager) => {
      this.manager = manager;
      this.depth += levels;
      try {
        this.say(`begin: ${form}`);
        await this.record(operation, {});
        for (let done = 0; done < length && this.queue.length > 0; done++) await this.next();
        if (!commits && levels > 0) throw ROLL_BACK;
      } finally {
        this.depth -= levels;
      }
    };
    const byHand = async () => {
      const runner = this.application.dataSource.createQueryRunner();
      await runner.connect();
      try {
        if (levels > 0) await runner.startTransaction();
        await body(runner.manager);
        if (levels > 0) await runner.commitTransaction();
      } catch (error) {
        if (runner.isTransactionActive) await runner.rollbackTransaction();
        throw error;
      } finally {
        await runner.release();
      }
    };
    const outcome = await outcomeOf(() => (form === "transaction" ? outer.transaction(body) : byHand()));
    this.manager = outer;
    this.say(outcome.error ? "end: rollback" : "end");
    if (levels > 0)
      this.note(`${this.depth > 0 ? "savepoint" : "transaction"} ${outcome.error ? "rolled back" : "committed"}`);
    for (const { given, passed, facts, reached } of this.uncommitted.slice(first)) {
      for (const object of reached) this.notes.reached.add(object);
      for (const fact of facts) if (fact === "wrong key" || fact.startsWith("generated")) this.note(fact);
      given.forEach((object, at) => {
        if (this.isSpoiled(object)) return;
        this.notes.given.push(object);
        this.notes.passed.push(passed[at]);
      });
    }
    await this.record(operation, outcome);
  }

  private async record(operation: Operation, outcome: Outcome, entity?: EntitySpec, canRead = true) {
    const { notes, rows: before } = this;
    this.notes = new Notes();
    if (this.isStopped) return;
    if (canRead && (entity || outcome.error || this.depth === 0)) await this.readRows();
    await this.snapshots?.afterStep(notes.facts);
    if (entity && !outcome.error) {
      this.noteWrongKeys(notes, entity, before);
      if (!this.application.guard)
        for (const feature of featuresOf(this, notes.facts, before)) notes.facts.add(feature);
    }
    const step = notes.finish(operation, outcome, before, this.rows, this.masks.apply);
    this.steps.push(step);
    this.isStopped = !this.onStep(step);
    if (this.isStopped) this.queue = [];
    if (canRead && (await windBackClocks(this))) await this.readRows();
    if (outcome.error && this.mode === "accept") this.forget(notes.reached);
  }

  private async readRows() {
    const placeOf = ({ tag, id, tenant }) => this.masks.apply(`${1e9 + tag} ${tenant} ${id}`);
    const rows = { ...this.rows };
    for (const [name, read] of Object.entries(await this.application.tables.read(this.manager))) {
      const text = read
        .map((row) => JSON.stringify(row))
        .sort()
        .join();
      if (text === (this.texts[name] ?? "")) continue;
      this.texts[name] = text;
      rows[name] = sortedBy(read, placeOf);
      this.masks.learn(rows[name]);
    }
    this.rows = rows;
  }

  /** After an insert, whether an object was given a key that is not its row's. */
  private noteWrongKeys({ facts, given, passed }: Notes, { name }: EntitySpec, before: Rows) {
    if (!isInsert(facts)) return;
    const rows = this.rows[name.toLowerCase()]!;
    // A later row of the same upsert has given this one another key.
    if (given.length > 1 && passed.some(({ id }) => id && !rows.some((row) => picture(row.id) === id)))
      facts.add("replaced a key");
    const isWrong = (object: any, at: number) => {
      const { id, tenant, tag } = passed[at];
      const now = picture({ id: object.id, tenant: object.tenant, tag: object.tag });
      if (now.tag !== tag || (tenant && now.tenant !== tenant)) return true;
      if (id) return now.id !== id;
      return (
        object.id !== undefined && !rows.some((row) => row.tag === object.tag && String(row.id) === String(object.id))
      );
    };
    // On SQLite TypeORM counts back from the last key that the connection gave out, whether or not each row was new.
    const added = rows.length - before[name.toLowerCase()]!.length;
    if (this.schema.kind === "sqlite" && added === 0) facts.add("stale rowid");
    if (!given.some(isWrong) && !(this.schema.kind === "sqlite" && added < Math.max(given.length, 1))) return;
    facts.add("wrong key");
    const metadata = this.application.dataSource.getMetadata(this.classes[name]);
    for (const { propertyPath } of [...metadata.primaryColumns, ...metadata.getInsertionReturningColumns()]) {
      facts.add(`generated: ${propertyPath.split(".")[0]}`);
    }
  }

  /** The twins differ in what a rollback leaves on these, so the application uses no copy that leads to one. */
  private forget(reached: Set<object>) {
    for (const object of reached) this.spoiled.add(object);
    this.copies = this.copies.filter(([, copy]) => !this.isSpoiled(copy));
  }

  private isSpoiled(object: object) {
    return this.spoiled.size > 0 && [...reachable(object)].some((one) => this.spoiled.has(one));
  }
}

const outcomeOf = (work: () => Promise<unknown>): Promise<Outcome> =>
  work().then(
    (result) => ({ result }),
    (error) => ({ error }),
  );

function reachable(value: any, found = new Set<object>()) {
  if (typeof value !== "object" || value === null || found.has(value)) return found;
  found.add(value);
  for (const member of Object.values(value)) reachable(member, found);
  return found;
}
