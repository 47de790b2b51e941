import { batchesOf } from "../../base/batches";
import { groupBy } from "../../base/group-by";
import type { Connection, Selector } from "../../database/internal";
import type { State } from "../../rules/status-graph";
import { StayReader } from "../history/stay-reader";
import type { Exit, RecordedStay } from "../history/stay-reader";
import { statusAmong } from "../machines/status-among";
import { RowReader, STORED_ONLY } from "../tables/row-reader";
import type { Key } from "../tables/table-key";
import { inTenant } from "./row-listing";
import type { RowFilter } from "./row-listing";
import type { StatusField } from "./status-field";

/** Each stay that is measured, and each waiting row, costs a look-up in history. These are shared among the states. */
const MOST_STAYS = 1000;
const MOST_WAITING = 500;
/** A sample with fewer exits has mostly met other tables' or tenants' records. */
const THIN_SAMPLE = 500;
const FEW_ROWS = 1000;

/** The stays that ended in a period. */
export interface Stays {
  /** In milliseconds, shortest first. */
  readonly byState: ReadonlyMap<State, readonly number[]>;
  /** `living` is every stay of the rows that still exist. */
  readonly basis: "all" | "living" | "sample";
  /** How many more were found whose start is not on record. */
  readonly unmeasured: number;
}

/** The rows in one state that were looked at. */
export interface Waiting {
  /** The longest waiting first. */
  readonly rows: readonly { readonly key: Key; readonly since: Date }[];
  /** How many more have no record of entering it. */
  readonly unrecorded: number;
  /** There are further rows, with higher keys. */
  readonly isSample: boolean;
}

interface RowInState {
  readonly key: Key;
  readonly state: State;
}

/** The most that one group may have of `budget`, if the smaller ones have all that they ask for. */
function fairShare(sizes: readonly number[], budget: number): number {
  let left = budget;
  for (const [at, size] of sizes.toSorted((a, b) => a - b).entries()) {
    const share = Math.floor(left / (sizes.length - at));
    if (size > share) return Math.max(1, share);
    left -= size;
  }
  return budget;
}

/** Orders ids with no regard to time, and always alike, so that a page that is loaded again has the same sample. */
const scrambled = ({ id }: Exit): number => Math.imul(id, 0x9e3779b1);

/** How long a field's rows stay in each state. It needs history, and samples what is too much to read. */
export class TimeInStates {
  constructor(
    private readonly status: StatusField,
    private readonly scope: Pick<RowFilter, "having">,
    /** What `count` gave for that scope. No row is read where it found none, as for a tenant that no row can have. */
    private readonly counts: ReadonlyMap<State | null, number>,
  ) {}

  /** With a `tenant`, only those whose end was written for it. */
  stays(since: Date | undefined, tenant: string | undefined): Promise<Stays> {
    const { core, tableName, name: field } = this.status;
    return core.database.using(undefined, async ({ connection }) => {
      const reader = new StayReader(core.history!.transitions, connection, { tableName, field, tenant, since });
      const { exits, basis } = await this.exits(connection, reader);
      const groups = [...groupBy(exits, ({ fromState }) => this.stateOf(fromState!)).values()];
      const share = fairShare(
        groups.map(({ length }) => length),
        MOST_STAYS,
      );
      const chosen = groups.flatMap((group) => group.sort((a, b) => scrambled(a) - scrambled(b)).slice(0, share));
      const found = await this.ofOwnClass(connection, await reader.staysEndedBy(chosen));
      // Pruning or raw SQL may have left a gap.
      const whole = found.filter(
        ({ entered, left }) => entered !== null && this.stateOf(entered) === this.stateOf(left),
      );
      const byState = [...groupBy(whole, ({ left }) => this.stateOf(left))].map(
        ([state, stays]) => [state, stays.map(({ ms }) => ms).sort((a, b) => a - b)] as const,
      );
      const unmeasured = found.length - whole.length;
      return { byState: new Map(byState), basis: chosen.length < exits.length ? "sample" : basis, unmeasured };
    });
  }

  /** For each state that has rows and a way out. Of too many rows it reads the lowest keys, which tend to be the oldest. */
  async waiting(): Promise<Map<State, Waiting>> {
    const { status, counts } = this;
    const states = [...new Set(status.graphs.flatMap((graph) => graph.states.filter((one) => !graph.isTerminal(one))))];
    const open = states.filter((state) => counts.has(state));
    const share = fairShare(
      open.map((state) => counts.get(state)!),
      MOST_WAITING,
    );
    const rows = await status.core.database.using(undefined, async ({ connection }) => {
      const found = await this.firstRowsIn(connection, open, share);
      const entries = [];
      for (const some of batchesOf(found)) entries.push(...(await status.history!.entriesOf(some, connection)));
      return entries.map((entry, at) => ({ ...found[at]!, since: entry?.createdAt }));
    });
    const waiting = [...groupBy(rows, ({ state }) => state)].map(([state, all]) => {
      const recorded = all.flatMap(({ key, since }) => (since ? { key, since } : []));
      recorded.sort((a, b) => a.since.getTime() - b.since.getTime());
      const unrecorded = all.length - recorded.length;
      return [state, { rows: recorded, unrecorded, isSample: counts.get(state)! > share }] as const;
    });
    return new Map(waiting);
  }

  /** A small table or tenant would be lost in a sample of a large history, so its records are found by its rows. */
  private async exits(connection: Connection, reader: StayReader): Promise<{ exits: Exit[]; basis: Stays["basis"] }> {
    const { exits, isSample } = await reader.exits();
    if (!isSample) return { exits, basis: "all" };
    const total = [...this.counts.values()].reduce((sum, amount) => sum + amount, 0);
    if (exits.length >= THIN_SAMPLE || total === 0 || total > FEW_ROWS) return { exits, basis: "sample" };
    const rows = this.readerOn(connection);
    const keys = await rows.readKeys({ ...this.inScope(rows), limit: FEW_ROWS + 1 }, false);
    const rowKeys = keys.map((key) => this.status.key.text(key));
    const all = keys.length > 0 && keys.length <= FEW_ROWS && (await reader.exitsOf(rowKeys));
    return all ? { exits: all, basis: "living" } : { exits, basis: "sample" };
  }

  /** A record does not name its row's class, so a subclass has only the stays of rows that still exist. */
  private async ofOwnClass(connection: Connection, stays: RecordedStay[]): Promise<RecordedStay[]> {
    const { metadata, key, ownRows } = this.status;
    if (!metadata.parentEntityMetadata) return stays;
    const reader = this.readerOn(connection);
    const keys = [...new Set(stays.map(({ rowKey }) => rowKey))].map((text) => key.fromText(text));
    const own = new Set<string>();
    for (const some of batchesOf(keys.filter((one) => one !== undefined))) {
      for (const found of await reader.readKeys(reader.byKeys(some, ownRows), false)) own.add(key.text(found));
    }
    return stays.filter(({ rowKey }) => own.has(rowKey));
  }

  /** At most `share` of each state. The column may have no index, so this passes over the table only once. */
  private async firstRowsIn(connection: Connection, states: readonly State[], share: number): Promise<RowInState[]> {
    const { status } = this;
    const { table, column, graphs } = status;
    const reader = this.readerOn(connection);
    const list = `${table.keyList}, ${table.columnName(column.databaseName)} AS held`;
    const found = new Map(states.map((state): [State, RowInState[]] => [state, []]));
    for (let wanted = states, after: Key | undefined; wanted.length > 0;) {
      const spellings = wanted.flatMap((state) => graphs.flatMap((graph) => graph.spellingsOf(state)));
      const selector = reader.where(
        (bind) => statusAmong(status, spellings, bind) + (after ? ` AND ${table.key.after(after, bind)}` : ""),
        this.inScope(reader),
      );
      const page = await reader.select(list, { ...selector, limit: MOST_WAITING });
      for (const raw of page) {
        after = table.toKey(raw);
        // The column's collation may have let in other spellings, which are no state.
        const state = status.resolve(table.driver.prepareHydratedValue(raw.held, column))!;
        const rows = found.get(state);
        if (rows && rows.length < share) rows.push({ key: after, state });
      }
      wanted = page.length < MOST_WAITING ? [] : wanted.filter((state) => found.get(state)!.length < share);
    }
    return [...found.values()].flat();
  }

  private inScope(reader: RowReader): Selector {
    const { status, scope } = this;
    return reader.where((bind) => inTenant(status, scope.having, bind), status.ownRows);
  }

  private readerOn(connection: Connection): RowReader {
    return new RowReader(connection, this.status.table, STORED_ONLY);
  }

  private stateOf(stored: string): State {
    return this.status.resolve(stored) ?? stored;
  }
}
