import type { GuardedModel, Row } from "../tables/guarded-table";
import type { Key } from "../tables/table-key";
import { UNKNOWN } from "./assignments";
import type { Delivery } from "./built-insert";
import type { ConflictClause } from "../../database/internal";
import { asStored } from "./inserted-rows";
import type { Insertion } from "./insertion";
import { pairByValues, pairInOrder } from "./insertion-pairs";
import { encodeKey } from "./key-code";
import { Proposal } from "./proposal";
import type { Repeats } from "./repeats";
import type { Written } from "./watched-insert";
import type { Write } from "./write";

/** What an INSERT has done, for the rules and the history. */
export interface Outcome extends Delivery {
  /** Each proposal that came true, with its row. */
  readonly stored: ReadonlyMap<Proposal, Row>;
  /** The same for the second write of each row that has one, for the third, and so on. */
  readonly repeated: readonly ReadonlyMap<Proposal, Row>[];
  /** The keys of the new rows that came from a SELECT. */
  readonly unlisted: readonly Key[];
}

const NONE: readonly string[] = [];

/** What each row of an INSERT may do: create a row, or overwrite one that is locked. The statement decides which. */
export class InsertPlan {
  /** In the order of the statement's rows. */
  readonly proposals: readonly Proposal[];
  private readonly creations = new Map<Insertion, Proposal>();
  /** By the code of the row's key. */
  private readonly overwrites = new Map<string, Proposal>();

  constructor(
    private readonly write: Write,
    private readonly model: GuardedModel,
    private readonly insertions: readonly Insertion[],
    clause?: ConflictClause,
    readonly locked: ReadonlyMap<string, Row> = new Map(),
    /** The codes of the locked rows that each insertion may collide with. */
    private readonly targets: ReadonlyMap<Insertion, readonly string[]> = new Map(),
    /** With it, `insertions` are only the first of each row. */
    private readonly repeats?: Repeats,
  ) {
    const { overwrite = [], predicate } = clause ?? {};
    for (const insertion of insertions) {
      const codes = targets.get(insertion) ?? NONE;
      // A row outside a partial index collides with none, whatever its values.
      if (codes.length === 0 || predicate) this.creations.set(insertion, insertion.asNewRow());
      for (const code of codes) this.overwrites.set(code, insertion.over(locked.get(code)!, overwrite));
    }
    const unknown = new Map(overwrite.map((name) => [name, UNKNOWN]));
    for (const [code, row] of locked) {
      if (!this.overwrites.has(code))
        this.overwrites.set(code, new Proposal(row.model, row, unknown, { context: write.context }));
    }
    this.proposals = this.overwrites.size === 0 ? [...this.creations.values()] : this.listProposals();
  }

  /** Each insertion has one proposal, and each locked row one insertion. */
  get isOneToOne(): boolean {
    const codes = this.insertions.flatMap((insertion) => this.targets.get(insertion) ?? []);
    return (
      codes.length === this.locked.size &&
      new Set(codes).size === codes.length &&
      this.proposals.length === this.insertions.length
    );
  }

  /** Whether the statement has written just the rows that its repeats were foreseen to make. */
  explains({ others, overwritten }: Written): boolean {
    return !this.repeats || (others.length === this.creations.size && overwritten.size === this.locked.size);
  }

  /** Reads the locked rows after the statement. One that is gone, or of another class now, is refused. */
  async readLocked(): Promise<Map<string, Row>> {
    const { write, locked } = this;
    const rows = await write.reader(this.model.table).readLocked([...locked.values()].map(({ key }) => key));
    const after = new Map(rows.map((row) => [encodeKey(row.key), row]));
    for (const [code, { model }] of locked) {
      const row = after.get(code);
      if (row?.model === model) continue;
      after.delete(code);
      const keys = model.table.key.columns.map(({ propertyPath }) => propertyPath).join(" and ");
      const [problem, remedy] = row
        ? ["it changes the class of a row that it collides with", `Upsert that row as a ${model.name}`]
        : ["it changes the key of a row that it collides with", `Leave ${keys} out of what it overwrites`];
      write.refuseUnchecked(model, problem, `${remedy}, or name the columns to overwrite with orUpdate()`);
    }
    return after;
  }

  /** `after` are the locked rows as they are now, and `created` the new ones. */
  outcome(written: Written, after: ReadonlyMap<string, Row>, created: readonly Row[], isOrdered: boolean): Outcome {
    const rows = new Map<Insertion, Row>();
    const stored = new Map<Proposal, Row>();
    const unmatched: Insertion[] = [];
    const moved = new Set<Insertion>();
    for (const code of written.overwritten)
      if (after.has(code)) stored.set(this.overwrites.get(code)!, after.get(code)!);
    for (const insertion of this.insertions) {
      const codes = this.targets.get(insertion) ?? NONE;
      const hit = codes.find((code) => written.overwritten.has(code));
      const row = after.get(hit ?? codes[0] ?? "");
      if (row) rows.set(insertion, row);
      if (hit === undefined) unmatched.push(insertion);
      if (codes.some((code) => !after.has(code))) moved.add(insertion);
    }

    const sources = (isOrdered ? pairInOrder : pairByValues)(unmatched, created);
    const skipped = new Set(sources.length < unmatched.length ? unmatched : []);
    created.forEach((row, at) => {
      const insertion = sources[at];
      if (insertion) {
        skipped.delete(insertion);
        rows.set(insertion, row);
        // Where rules are skipped or only reported, a row may have got a new key. That is no new row.
        if (!moved.has(insertion)) stored.set(this.creations.get(insertion) ?? insertion.asNewRow(), row);
      } else stored.set(asStored(this.write, row), row);
    });

    const repeated: Map<Proposal, Row>[] = [];
    for (const [first, later] of this.repeats?.later ?? []) {
      const row = rows.get(first);
      const proposal = this.creations.get(first) ?? this.overwrites.get(this.targets.get(first)![0]!)!;
      if (!row || !stored.has(proposal)) continue;
      for (const insertion of later) rows.set(insertion, row);
      for (const [at, step] of this.repeats!.steps(first, proposal, row).entries())
        (at === 0 ? stored : (repeated[at - 1] ??= new Map())).set(...step);
    }
    return { result: written.result, rows, skipped, stored: this.inOrder(stored), repeated, unlisted: [] };
  }

  private listProposals(): Proposal[] {
    const listed = new Set<Proposal>();
    for (const insertion of this.insertions) {
      for (const code of this.targets.get(insertion) ?? NONE) listed.add(this.overwrites.get(code)!);
      if (this.creations.has(insertion)) listed.add(this.creations.get(insertion)!);
    }
    for (const proposal of this.overwrites.values()) listed.add(proposal);
    return [...listed];
  }

  private inOrder(stored: Map<Proposal, Row>): Map<Proposal, Row> {
    const { proposals } = this;
    if ([...stored.keys()].every((proposal, at) => proposal === proposals[at])) return stored;
    const ordered = new Map<Proposal, Row>();
    for (const proposal of proposals) if (stored.has(proposal)) ordered.set(proposal, stored.get(proposal)!);
    if (ordered.size < stored.size) for (const [proposal, row] of stored) ordered.set(proposal, row);
    return ordered;
  }
}
