import type { Driver, EntityMetadata, ObjectLiteral } from "typeorm";
import { escapePath } from "../../database/internal";
import type { ColumnMetadata, Database } from "../../database/internal";
import { isWithin } from "../../rules/field-path";
import { copyValue } from "../../rules/plain-value";
import type { RuleBook } from "../../rules/rule-book";
import { stampsOf } from "../../rules/state-requirements";
import { mayBeTimeless } from "../../rules/timer";
import type { Watch } from "../invariants/watch";
import { EntityShape } from "./entity-shape";
import { RelationField } from "./field";
import { TableColumns } from "./table-columns";
import { TableKey } from "./table-key";
import type { Key } from "./table-key";

/** A row as the database holds it. */
export interface Row {
  readonly model: GuardedModel;
  readonly key: Key;
  /** In the order of the model's fields. */
  readonly values: readonly unknown[];
  /** What the driver gave, if the row was read. */
  readonly record?: ObjectLiteral | undefined;
  /** The instance that load listeners have seen, if there are any. `values` then has their changes. */
  readonly loaded?: ObjectLiteral | undefined;
  /** `values` without those changes. */
  readonly beforeListeners?: readonly unknown[] | undefined;
}

/** One entity class of a guarded table, with its rules. */
export class GuardedModel {
  readonly shape: EntityShape;
  /** By field: whether it has a rule, a rule set or a graph. */
  readonly guarded: readonly boolean[];
  /** By field: the names under which its columns are selected. */
  readonly selectedAs: readonly (readonly string[])[];
  /** Selects its version and its time of update. Empty if it has neither. */
  readonly automaticList: string;
  /** The positions of the fields whose changes are recorded. */
  readonly audited: readonly number[];
  /** One of them is kept up by TypeORM or the database, so only a read tells what a write has made of it. */
  readonly auditsAutomatic: boolean;
  /** The fields that some state stamps. */
  readonly stamps: readonly string[];
  readonly hasAutoMoves: boolean;
  /** Some timer goes by a date on the row, which any write may change. */
  readonly hasDatedTimers: boolean;
  /** Some timer may wait with no time, paused or spent, and so has to be deleted with its row. */
  readonly hasLastingTimers: boolean;

  constructor(
    readonly table: GuardedTable,
    readonly metadata: EntityMetadata,
    readonly book: RuleBook,
  ) {
    this.shape = EntityShape.of(metadata);
    const graphs = [...book.graphs.values()];
    const timers = graphs.flatMap((graph) => graph.timers);
    this.stamps = graphs.flatMap(stampsOf);
    this.hasAutoMoves = book.autoMoves.length > 0;
    this.hasDatedTimers = timers.some(({ at }) => at);
    this.hasLastingTimers = timers.some(mayBeTimeless);
    this.audited = auditedAmong(this.shape, book.audited);
    this.auditsAutomatic = this.audited.some((index) => this.shape.members[index]!.isAutomatic);
    const named = book.guardedFields;
    // A relation and a column of its own may be two views of one foreign key.
    const ruled = this.shape.fields.flatMap((path, index) =>
      named.some((name) => isWithin(path, name)) ? this.shape.columnsOf(index) : [],
    );
    this.guarded = this.shape.fields.map((_path, index) =>
      this.shape.columnsOf(index).some((name) => ruled.includes(name)),
    );
    this.selectedAs = this.shape.members.map(({ columns }) =>
      columns.map((column) => table.columns.selectedAs(column)),
    );
    this.automaticList = metadata.columns
      .filter(({ isVersion, isUpdateDate }) => isVersion || isUpdateDate)
      .map((column) => {
        const [name, alias] = [column.databaseName, table.columns.selectedAs(column)];
        return `${table.driver.escape(name)} AS ${table.driver.escape(alias)}`;
      })
      .join(", ");
  }

  get name(): string {
    return this.metadata.name;
  }

  /** Whether this is that entity or a subclass of it. */
  isA(metadata: EntityMetadata): boolean {
    return this.metadata === metadata || metadata.childEntityMetadatas.includes(this.metadata);
  }

  keyParts(values: readonly unknown[]): unknown[] {
    return this.table.key.columns.map(({ databaseName }) => this.shape.columnValue(values, databaseName));
  }

  /** Equal for all spellings of the row's key. */
  identity(values: readonly unknown[]): string {
    return this.table.key.identity(this.keyParts(values));
  }

  sameKey(one: readonly unknown[], other: readonly unknown[]): boolean {
    const { shape, table } = this;
    const isSame = ({ databaseName }: ColumnMetadata): boolean =>
      shape.columnValue(one, databaseName) === shape.columnValue(other, databaseName);
    return table.key.columns.every(isSame) || this.identity(one) === this.identity(other);
  }

  /** Whether a field of the row holds this value, with or without what load listeners make of it. */
  holds(row: Row, index: number, value: unknown): boolean {
    return (
      this.sameMeaning(index, value, row.values[index]) ||
      (row.beforeListeners !== undefined && this.sameMeaning(index, value, row.beforeListeners[index]))
    );
  }

  /** Whether two values of a field are the same, or are two names of one state. */
  sameMeaning(index: number, one: unknown, other: unknown): boolean {
    if (this.shape.same(index, one, other)) return true;
    const graph = this.book.graphs.get(this.shape.fields[index]!)?.graph;
    const [state, otherState] = [one, other].map((value) => graph?.resolve(value, this.shape.isNumeric(index)));
    return state !== undefined && state === otherState;
  }
}

/** A whole object leaves out its key, what is kept up for it, and a relation whose foreign key is a field too. */
function auditedAmong(shape: EntityShape, names: readonly (string | null)[]): number[] {
  return shape.members.flatMap((field, index) => {
    const isRepeated =
      field instanceof RelationField &&
      field.columns.every(({ databaseName }) =>
        shape.members.some(
          (other) => !(other instanceof RelationField) && other.columns[0]!.databaseName === databaseName,
        ),
      );
    const isWritten = !field.isAutomatic && !isRepeated && !field.columns.every(({ isPrimary }) => isPrimary);
    return names.some((name) => name === field.path || (isWritten && (name === null || isWithin(field.path, name))))
      ? index
      : [];
  });
}

/** A table that has rules, or that an invariant or an automatic move watches, with the SQL that reads its rows. */
export class GuardedTable {
  readonly driver: Driver;
  readonly models: readonly GuardedModel[];
  readonly key: TableKey;
  /** Escaped, with its schema. */
  readonly path: string;
  /** How our own tables name this one. */
  readonly storedName: string;
  /** Selects all that `toRow` needs, but for virtual columns. */
  readonly selectList: string;
  /** Selects all that `toKey` needs. */
  readonly keyList: string;
  /** The database works out some columns itself, so no write's outcome is known beforehand. */
  readonly hasGeneratedColumns: boolean;
  /** The invariants and automatic moves of other rows that a write to this table bears on. */
  readonly watches: Watch[] = [];
  readonly columns: TableColumns;
  /** Set once a rule has read a virtual column. Until then no write asks for them, as none does without the guard. */
  rulesReadVirtual = false;
  /** The statements on one of its rows that have been built, by what they do. */
  readonly statements = new Map<string, string>();
  private readonly keyNames: readonly string[];

  constructor(
    readonly database: Database,
    readonly metadata: EntityMetadata,
    books: ReadonlyMap<EntityMetadata, RuleBook>,
  ) {
    const { dataSource, dialect } = database;
    this.driver = dataSource.driver;
    this.columns = new TableColumns(metadata, [...books.keys()]);
    this.key = new TableKey(metadata, this.driver, dialect);
    this.keyNames = this.key.columns.map((_column, at) => `k${at}`);
    this.path = escapePath(this.driver, metadata.tablePath);
    const isElsewhere = metadata.database ?? metadata.schema !== (dataSource.options as { schema?: string }).schema;
    this.storedName = isElsewhere ? metadata.tablePath : metadata.tableNameWithoutPrefix;
    this.hasGeneratedColumns = this.columns.hasGenerated;
    this.models = [...books].map(([entity, book]) => new GuardedModel(this, entity, book));

    this.keyList = this.key.selections.map((sql, at) => `${sql} AS ${this.keyNames[at]}`).join(", ");
    this.selectList = `${this.columns.list}, ${this.keyList}`;
  }

  /** Whether a write to it leaves work for the commit: invariants or automatic moves, of its own rows or of others. */
  get actsAtCommit(): boolean {
    return (
      this.watches.length > 0 ||
      this.models.some(({ book, hasAutoMoves }) => hasAutoMoves || book.invariants.length > 0)
    );
  }

  get hasInvariants(): boolean {
    const isInvariant = ({ watcher }: Watch): boolean => watcher.kind === "invariant";
    return this.watches.some(isInvariant) || this.models.some(({ book }) => book.invariants.length > 0);
  }

  get isAudited(): boolean {
    return this.models.some(({ audited }) => audited.length > 0);
  }

  get judgesDeletes(): boolean {
    return (
      this.watches.length > 0 ||
      this.isAudited ||
      this.models.some(({ book, hasLastingTimers }) => hasLastingTimers || book.judgesDeletes)
    );
  }

  /** A column's name, escaped and qualified. */
  columnName(databaseName: string): string {
    return this.columns.qualified(databaseName);
  }

  modelOf(metadata: EntityMetadata): GuardedModel {
    return this.models.find((model) => model.metadata === metadata)!;
  }

  /** Rules go by each row's discriminator, since a write through a parent class reaches its children's rows. */
  toRow(raw: ObjectLiteral): Row {
    const { discriminatorColumn } = this.metadata;
    const type = discriminatorColumn && String(raw[this.columns.selectedAs(discriminatorColumn)]);
    const model =
      (type && this.models.find(({ metadata }) => String(metadata.discriminatorValue) === type)) || this.models[0]!;
    const values = model.shape.members.map((field, index) => {
      const names = model.selectedAs[index]!;
      if (!(field instanceof RelationField)) return this.hydrate(raw[names[0]!], field.columns[0]!);
      return field.join(field.columns.map((column, at) => this.hydrate(raw[names[at]!], column)));
    });
    return { model, key: this.toKey(raw), values, record: raw };
  }

  toKey(raw: ObjectLiteral): Key {
    return this.keyNames.map((name) => raw[name] as string);
  }

  /** A write does not fail for a value that only a read would choke on. Rules get that value as it is stored. */
  private hydrate(value: unknown, column: ColumnMetadata): unknown {
    if (value === undefined) return value;
    try {
      // A transformer may change what it is given, and TypeORM may be shown the same record.
      return this.driver.prepareHydratedValue(column.transformer ? copyValue(value) : value, column);
    } catch {
      return value;
    }
  }
}
