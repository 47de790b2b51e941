import type { EntityMetadata } from "typeorm";
import { hash } from "../../base/hash";
import { insertBatchesOf } from "../../base/batches";
import { OwnTable } from "../../database/internal";
import type { Bind, Connection, Database, ReadyStatement } from "../../database/internal";
import { UnguardedWriteError } from "../guard-errors";
import type { Row } from "../tables/guarded-table";
import type { Move, MoveOrigin } from "../writes/move";
import { idempotencyKeyEntity, transitionEntity } from "./history-entities";
import type { StoredIdempotencyKey, StoredTransition } from "./history-entities";

/** The columns that say what happened. The others say to which row and field. */
export const RECORD_COLUMNS = [
  "isCreation",
  "fromState",
  "toState",
  "event",
  "actorId",
  "tenant",
  "reason",
  "metadata",
  "forced",
  "createdAt",
] as const;

const WRITTEN = ["tableName", "field", ...RECORD_COLUMNS, "rowKey"] as const;

/** Each kind of move takes a statement with its list of rows. For more kinds than this, one with all values is faster. */
const LISTS_AT_MOST = 4;

/** A forced write may store anything in a status column. */
const asText = (state: unknown): string | null =>
  state === null || state === undefined
    ? null
    : typeof state === "object"
      ? JSON.stringify(state)
      : String(state as string);

/** Writes a record for every transition, and remembers idempotency keys. */
export class History {
  readonly transitions: OwnTable<StoredTransition>;
  readonly keys: OwnTable<StoredIdempotencyKey>;
  /** Takes a record's values in the order of `WRITTEN`. */
  private readonly insertOne: ReadyStatement<number>;
  /** The start of each INSERT, for one initialization of the DataSource. */
  private heading: { readonly names: object; readonly sql: string } | undefined;

  constructor(private readonly database: Database) {
    this.transitions = new OwnTable(database, transitionEntity(database.dialect));
    this.keys = new OwnTable(database, idempotencyKeyEntity(database.dialect));
    this.insertOne = this.transitions.ready(
      (parameter) => `${this.insertInto()} VALUES (${WRITTEN.map((_name, at) => parameter(at)).join(", ")})`,
    );
  }

  record(origin: MoveOrigin, moves: readonly Move[]): Promise<unknown> {
    if (moves.length > 1) return this.recordMany(origin, moves);
    const { model, stored } = moves[0]!.proposal;
    const values = this.sharedValues(origin, moves[0]!);
    values.push(model.table.key.text(stored!.key));
    return this.insertOne(origin.connection, values);
  }

  private async recordMany(origin: MoveOrigin, moves: readonly Move[]): Promise<void> {
    const { listOf } = this.database.dialect;
    const groups = groupAlike(moves).map((alike) => ({
      shared: this.sharedValues(origin, alike[0]!),
      keys: alike.map(({ proposal: { model, stored } }) => model.table.key.text(stored!.key)),
    }));
    const insert = (rows: (bind: Bind) => string): Promise<unknown> =>
      this.transitions.execute(origin.connection, (bind) => `${this.insertInto()} ${rows(bind)}`);
    if (listOf && groups.length <= LISTS_AT_MOST && moves.length > groups.length) {
      for (const { shared, keys } of groups)
        await insert((bind) => `SELECT ${shared.map(bind).join(", ")}, value FROM ${listOf(keys, bind)}`);
      return;
    }
    // Without a list, each record repeats the shared values.
    const records = groups.flatMap(({ shared, keys }) => {
      const bytes = Buffer.byteLength(shared.join(""));
      return keys.map((key) => ({ shared, key, bytes }));
    });
    for (const some of insertBatchesOf(records, ({ bytes }) => bytes)) {
      await insert(
        (bind) =>
          `VALUES ${some.map(({ shared, key }) => `(${shared.map(bind).join(", ")}, ${bind(key)})`).join(", ")}`,
      );
    }
  }

  /** An INSERT of one move's record for each row of `source`, to be part of the statement that makes the move. */
  insertFor(origin: MoveOrigin, move: Move, source: string, bind: Bind): string {
    const { model, before } = move.proposal;
    const values = [...this.sharedValues(origin, move), model.table.key.text(before!.key)];
    const list = values.map((value) => (value === null ? "NULL" : bind(value)));
    return `${this.insertInto()} SELECT ${list.join(", ")} FROM ${source}`;
  }

  /** Whether this is the key's first use on the row, which the caller has locked. */
  async claim(
    connection: Connection,
    { model: { table }, key }: Row,
    field: string,
    idempotencyKey: string,
  ): Promise<boolean> {
    const { path, names } = this.keys;
    const id = hash([table.storedName, table.key.text(key), field, idempotencyKey]);
    const values = [id, table.storedName, field, this.keys.toStored("createdAt", new Date())];
    const { affected } = await this.keys.execute(connection, (bind) =>
      this.database.dialect.skipExisting(
        `INSERT INTO ${path} (${names.id}, ${names.tableName}, ${names.field}, ${names.createdAt}) VALUES (${values.map(bind).join(", ")})`,
      ),
    );
    return affected === 1;
  }

  /** History is append-only: TypeORM may read its entity, and nothing more. */
  refusalToChange(entity: EntityMetadata | undefined): Error | undefined {
    return entity?.name === this.transitions.schema.options.name ? this.appendOnly() : undefined;
  }

  refusalToClear(tablePath: string): Error | undefined {
    return tablePath === this.transitions.metadata.tablePath ? this.appendOnly() : undefined;
  }

  private appendOnly(): Error {
    const { name } = this.transitions.schema.options;
    return new UnguardedWriteError(
      name,
      "only the guard writes history",
      "Use a machine's pruneHistory(), or guard.withoutRules()",
    );
  }

  private insertInto(): string {
    const { path, names } = this.transitions;
    if (this.heading?.names !== names)
      this.heading = { names, sql: `INSERT INTO ${path} (${WRITTEN.map((name) => names[name]).join(", ")})` };
    return this.heading.sql;
  }

  /** In the order of `WRITTEN`, without the row's key. */
  private sharedValues(origin: MoveOrigin, { proposal: { model, before }, field, from, to, event }: Move): unknown[] {
    const { actorId, tenant, reason, metadata } = origin.storedContext(model);
    const now = this.transitions.toStored("createdAt", new Date());
    return [
      model.table.storedName,
      field,
      before ? 0 : 1,
      asText(from),
      asText(to),
      event ?? null,
      actorId,
      tenant,
      reason,
      metadata,
      origin.isForced ? 1 : 0,
      now,
    ];
  }
}

/** Moves whose records differ only in their row. */
function groupAlike(moves: readonly Move[]): Move[][] {
  const groups: Move[][] = [];
  for (const move of moves) {
    const group = groups.find(
      ([first]) =>
        first!.field === move.field &&
        first!.from === move.from &&
        first!.to === move.to &&
        first!.event === move.event &&
        !first!.proposal.before === !move.proposal.before,
    );
    if (group) group.push(move);
    else groups.push([move]);
  }
  return groups;
}
