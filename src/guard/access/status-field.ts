import type { EntityMetadata } from "typeorm";
import { didYouMean, quote } from "../../base/message-text";
import { InvalidFieldError } from "../../rules/definition-errors";
import { ChangeReader } from "../changes/change-reader";
import { targetOf } from "../machines/machine-arguments";
import type { Field } from "../tables/field";
import { selectorFor } from "../tables/selector-of";
import type { Caller, ColumnMetadata, Connection, Selector } from "../../database/internal";
import type { GraphDeclaration } from "../../rules/declaration";
import type { State, StatusGraph } from "../../rules/status-graph";
import { currentContext, inContext } from "../../rules/write-context";
import type { GuardCore } from "../guard-core";
import { Timeline } from "../history/timeline";
import { runTransition } from "../machines/single-transition";
import { statusAmong } from "../machines/status-among";
import { TransitionRequest } from "../machines/transition-request";
import type { GuardedModel, GuardedTable, Row } from "../tables/guarded-table";
import { pagesOf, RowReader, STORED_ONLY } from "../tables/row-reader";
import type { Key, TableKey } from "../tables/table-key";
import { Write } from "../writes/write";
import { countRows, listRows } from "./row-listing";
import type { RowFilter } from "./row-listing";
import { StatusRow } from "./status-row";

/** Initializing a DataSource again makes new models, and so new fields. */
const made = new WeakMap<GuardedModel, Map<string, StatusField>>();

/** One status field of one entity. Its rows are those of the entity and its subclasses that are not soft-deleted. */
export class StatusField {
  readonly metadata: EntityMetadata;
  readonly column: ColumnMetadata;
  /** Its graph, rules and timers. */
  readonly declaration: GraphDeclaration;
  /** The entity's own graph, then those that its subclasses put in its place. */
  readonly graphs: readonly StatusGraph[];
  /** How our own tables name the entity's. */
  readonly tableName: string;
  readonly key: TableKey;
  /** Absent with `history: false`. */
  readonly history: Timeline | undefined;

  /** Absent unless its table has an audited field. */
  readonly changes: Pick<ChangeReader, "latest"> | undefined;

  // These are for guard/ itself.
  readonly table: GuardedTable;
  readonly member: Field;
  /** Leaves out soft-deleted rows and those of other classes, if there can be any. */
  readonly ownRows: Selector | undefined;

  private constructor(
    readonly core: GuardCore,
    readonly model: GuardedModel,
    readonly name: string,
  ) {
    const { metadata, table, shape } = model;
    this.metadata = metadata;
    this.table = table;
    this.member = shape.member(name)!;
    this.column = this.member.columns[0]!;
    this.declaration = this.declarationOf(model);
    const classes = [model, ...table.models.filter((other) => other.isA(metadata))];
    this.graphs = [...new Set(classes.map((one) => this.declarationOf(one).graph))];
    this.tableName = table.storedName;
    this.key = table.key;
    this.ownRows = selectorFor(metadata, undefined);
    this.changes = ChangeReader.of(core, metadata);
    this.history = core.history && new Timeline(core.history, this);
  }

  /** Throws unless the entity has a status graph on that field. */
  static of(core: GuardCore, metadata: EntityMetadata, name: string): StatusField {
    const model = core.catalog.modelOf(metadata);
    if (!model?.book.graphs.has(name)) {
      const hint =
        didYouMean(name, model?.book.graphs.keys() ?? []) || " Give it one with @Transitions or addTransitions().";
      const message = `${metadata.name} has no status graph on ${quote(name)}.${hint}`;
      throw new InvalidFieldError({ code: "invalid_field", entityName: metadata.name, field: name, message });
    }
    if (!made.get(model)?.has(name))
      made.set(model, new Map(made.get(model)).set(name, new StatusField(core, model, name)));
    return made.get(model)!.get(name)!;
  }

  get isNumeric(): boolean {
    return this.member.parts[0]!.isNumeric;
  }

  /** A subclass may have one of its own. */
  declarationOf({ book }: GuardedModel): GraphDeclaration {
    return book.graphs.get(this.name)!;
  }

  /** The state that a row is in, or the stored value if its graph does not know it. */
  stateOf({ model, values }: Row): State {
    const stored = values[model.shape.indexOf(this.name)];
    return this.declarationOf(model).graph.resolve(stored, this.isNumeric) ?? (stored as State);
  }

  /** The same field of every class in the table that has it. */
  get family(): StatusField[] {
    const models = this.table.models.filter(({ book }) => book.graphs.has(this.name));
    return models.map(({ metadata }) => StatusField.of(this.core, metadata, this.name));
  }

  /** The properties that the entity's own row stores. */
  get properties(): readonly Pick<Field, "path" | "columns">[] {
    return this.model.shape.members;
  }

  /** Whether the other is this field, of this entity or of a subclass. */
  includes(other: StatusField): boolean {
    return other.name === this.name && other.model.isA(this.metadata);
  }

  /** The state that a value stands for in any of its graphs. */
  resolve(value: unknown): State | undefined {
    return this.graphs.map((graph) => graph.resolve(value, this.isNumeric)).find((state) => state !== undefined);
  }

  /** The same in the entity's own graph. */
  resolveOwn(value: unknown): State | undefined {
    return this.declaration.graph.resolve(value, this.isNumeric);
  }

  /** The table and the key, as our own tables store them. */
  rowName(key: Key): string[] {
    return [this.tableName, this.key.text(key)];
  }

  /** In key order. With `asTenant`, only those that the caller may write. */
  async read(connection: Connection, keys: readonly Key[], lock: boolean, asTenant = false): Promise<StatusRow[]> {
    const reader = new RowReader(connection, this.table);
    const scope = asTenant ? this.core.tenants.narrow(this.metadata, this.ownRows) : this.ownRows;
    return this.own(await reader.read(reader.byKeys(keys, scope), lock));
  }

  /** The highest keys first. */
  async list(filter: RowFilter, limit: number): Promise<StatusRow[]> {
    return this.own(await listRows(this, filter, limit));
  }

  /** By state, or by stored value where the graph does not know it. This reads the whole table. */
  count(filter: RowFilter): Promise<Map<State | null, number>> {
    return countRows(this, filter);
  }

  /** The keys of the rows that hold one of these values, a batch at a time. No connection is held between batches. */
  async *keysHolding(values: readonly State[]): AsyncGenerator<Key[]> {
    const readPage = (connection: Connection, after: Key | undefined): Promise<Row[]> => {
      const reader = new RowReader(connection, this.table, STORED_ONLY);
      const holding = reader.where((bind) => statusAmong(this, values, bind), this.ownRows);
      return reader.readPage(holding, after);
    };
    const pages = pagesOf((after) =>
      this.core.database.using(undefined, ({ connection }) => readPage(connection, after)),
    );
    for await (const page of pages) if (page.length > 0) yield page.map((row) => row.key);
  }

  /** Changes whenever the row does. Only for a dialect that has a `rowVersion`, and it rejects for a view. */
  async versionOf(connection: Connection, key: Key): Promise<string> {
    const reader = new RowReader(connection, this.table);
    const version = this.table.columnName(connection.dialect.rowVersion!);
    return String((await reader.select(`${version} AS version`, reader.byKeys([key])))[0]?.version);
  }

  /**
   * Runs `work` in one transaction with a locked row of any class in the table, unless that is gone. It may be soft-deleted.
   * `hasRead` says that the transaction read something before it took the lock. What it does is the system's doing.
   */
  whileLocked(caller: Caller, key: Key, work: (row: StatusRow, hasRead: boolean) => Promise<void>): Promise<void> {
    const { core, table } = this;
    return caller.atomically(async () => {
      const [row] = this.own(await new Write(core, caller.connection).lock(table, [key]));
      if (row) await inContext(core.asSystem(currentContext(), undefined), () => work(row, table.watches.length > 0));
    });
  }

  /** Moves such a row to a state, or fires an event on it. A refusal is thrown. */
  async move(
    caller: Caller,
    row: StatusRow,
    { to, event, input }: { to?: State; event?: string; input?: unknown },
    reason: string,
  ): Promise<void> {
    const { core } = this;
    const { field, key, entityId: id, state: from } = row;
    const request = TransitionRequest.to(field, to ?? targetOf(field, event), { event, input, from });
    const call = { request, address: { key, id, entity: undefined }, scope: field.ownRows };
    await inContext(core.asSystem(currentContext(), reason), () => runTransition(core, caller.runner, call));
  }

  /** Leaves out rows of a class that has no graph on this field. */
  private own(rows: readonly Row[]): StatusRow[] {
    return rows
      .filter(({ model }) => model.book.graphs.has(this.name))
      .map((row) => new StatusRow(StatusField.of(this.core, row.model.metadata, this.name), row));
  }
}
