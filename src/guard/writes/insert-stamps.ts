import type { ObjectLiteral } from "typeorm";
import type { ColumnMetadata, ConflictClause } from "../../database/internal";
import { decideMove } from "../../rules/decide-move";
import type { GraphDeclaration } from "../../rules/declaration";
import { pathIn } from "../../rules/field-path";
import type { Field } from "../tables/field";
import type { GuardedModel } from "../tables/guarded-table";
import type { EntityCopy } from "../tracking/entity-copy";
import { detachValues, UNKNOWN } from "./assignments";
import type { Assignments } from "./assignments";
import { Insertion } from "./insertion";
import type { Write } from "./write";

/**
 * Puts the stamps of new rows into their INSERT. TypeORM reads them from the caller's objects, so they are there while it
 * is sent. Any that it cannot take follow in an UPDATE.
 */
export class InsertStamps {
  private readonly undos: (() => void)[] = [];
  private readonly stamped = new Map<Insertion, string[]>();

  /** `inserted` are the columns that the statement names. */
  constructor(
    private readonly write: Write,
    private readonly model: GuardedModel,
    private readonly inserted: readonly ColumnMetadata[],
    private readonly clause: ConflictClause | undefined,
  ) {}

  /** One row of the statement, with its stamps. */
  insertionOf(given: ObjectLiteral, assignments: Map<string, unknown>, copy: EntityCopy | undefined): Insertion {
    const { write, model } = this;
    const { context } = write;
    const fields = model.stamps.length > 0 ? this.lacking(given, assignments) : [];
    if (fields.length === 0) return new Insertion(model, given, assignments, { context, copy });

    const values = fields.some((field) => field.isLockedIn(given)) ? detachValues(model.metadata, given) : given;
    for (const field of fields) {
      const time = field.parts[0]!.timeValue(write.now);
      const earlier = field.get(values);
      this.undos.unshift(() => (earlier === undefined ? field.unset(values) : field.put(values, earlier)));
      // A save sends other objects than its entities.
      if (copy && copy.entity !== given) copy.receive(field, time);
      field.put(values, time);
      assignments.set(field.columns[0]!.databaseName, time);
    }
    const standIns = fields.filter((field) => this.isOverwritten(field)).map(({ path }) => path);
    const insertion = new Insertion(model, values, assignments, { context, copy, standIns }, true);
    this.stamped.set(
      insertion,
      fields.map(({ path }) => path),
    );
    return insertion;
  }

  /** Takes the stamps off the caller's objects again. An entity gets those that its row has got. */
  async whileSending<Result>(sending: Promise<Result>): Promise<Result> {
    try {
      return await sending;
    } finally {
      for (const undo of this.undos) undo();
      for (const [{ outcome }, fields] of this.stamped)
        outcome?.showStored(fields.filter((field) => !outcome.before || outcome.additions.values.has(field)));
    }
  }

  private lacking(values: ObjectLiteral, assignments: Assignments): Field[] {
    const stamps = [...this.model.book.graphs.values()].flatMap((one) => this.stampsUnder(one, assignments));
    return [...new Set(stamps)].filter(
      (field) =>
        (field.get(values) ?? null) === null &&
        this.inserted.includes(field.columns[0]!) &&
        // A row that an upsert meets gets it too, whether or not it enters the state, and has to be put right.
        (!this.isOverwritten(field) || isIndispensable(field)),
    );
  }

  private stampsUnder(declaration: GraphDeclaration, assignments: Assignments): Field[] {
    const { field, graph, embedded } = declaration;
    const { shape } = this.model;
    const { columns, parts } = shape.member(field)!;
    const stampsIn = (to: unknown): Field[] =>
      decideMove(declaration, undefined, { to, isNew: true }).stamps.map((name) =>
        shape.member(pathIn(embedded, name))!,
      );
    const state = assignments.get(columns[0]!.databaseName);
    if (state !== UNKNOWN) return stampsIn(graph.resolve(state, parts[0]!.isNumeric));
    // Only the database knows the state, but a valid row starts in an initial one.
    const [first = [], ...others] = graph.initial.map(stampsIn);
    return first.filter((stamp) => isIndispensable(stamp) && others.every((list) => list.includes(stamp)));
  }

  private isOverwritten({ columns }: Field): boolean {
    return this.clause?.overwrite.includes(columns[0]!.databaseName) ?? false;
  }
}

/** Whether an INSERT fails without a value for it. */
function isIndispensable({ columns: [column] }: Field): boolean {
  return !column!.isNullable && (column!.default ?? null) === null;
}
