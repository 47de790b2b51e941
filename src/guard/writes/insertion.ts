import type { ObjectLiteral } from "typeorm";
import { WriteConflictError } from "../../database/internal";
import { copyValue, sameValue } from "../../rules/plain-value";
import type { Field } from "../tables/field";
import type { GuardedModel, Row } from "../tables/guarded-table";
import { UNKNOWN } from "./assignments";
import type { Assignments } from "./assignments";
import { Proposal } from "./proposal";
import type { ProposalOrigin } from "./proposal";

const unverifiableFields = new WeakMap<GuardedModel, readonly Field[]>();

/** The fields whose change the row would not show when it is read back. */
function unverifiableIn(model: GuardedModel): readonly Field[] {
  let fields = unverifiableFields.get(model);
  if (!fields) {
    fields = model.shape.members.filter(({ parts }) => !parts.some(({ driftMatters }) => driftMatters));
    unverifiableFields.set(model, fields);
  }
  return fields;
}

/** One of the rows that an INSERT lists. */
export class Insertion {
  private readonly unverifiable: readonly Field[];
  /** The values of those fields, as the rules got them. */
  private readonly judged: unknown[];
  /** What it has been proposed to do, in any attempt. Only a stamped row needs that after its statement. */
  private readonly proposals: Proposal[] | undefined;

  constructor(
    readonly model: GuardedModel,
    readonly values: ObjectLiteral,
    readonly assignments: Assignments,
    private readonly origin: ProposalOrigin,
    isStamped = false,
  ) {
    this.unverifiable = unverifiableIn(model);
    this.judged = this.unverifiable.map((field) => copyValue(field.get(values)));
    this.proposals = isStamped ? [] : undefined;
  }

  asNewRow(): Proposal {
    return this.noting(new Proposal(this.model, undefined, this.assignments, this.origin));
  }

  /** For a stamped row: the proposal that came true, if any did. */
  get outcome(): Proposal | undefined {
    return this.proposals?.findLast(({ stored }) => stored);
  }

  /** What it does to a row that it collides with. */
  over(row: Row, overwrite: readonly string[]): Proposal {
    const written = new Map<string, unknown>();
    for (const name of overwrite) if (!this.isStandIn(name)) written.set(name, this.overwrites(name));
    return this.noting(new Proposal(row.model, row, written, this.origin));
  }

  /** The value that it gives to a column of such a row. */
  overwrites(name: string): unknown {
    if (this.isStandIn(name)) return UNKNOWN;
    if (this.assignments.has(name)) return this.assignments.get(name);
    const column = this.model.metadata.findColumnWithDatabaseName(name);
    return column?.isGenerated || column?.isPrimary ? UNKNOWN : null;
  }

  /** In how many columns a stored row differs from the values that the caller gave. */
  distanceTo({ model, values }: Row): number {
    let distance = 0;
    for (const [name, value] of this.assignments) {
      const place = model.shape.columnNamed(name);
      if (!place || value === UNKNOWN || place.column.getEntityValue(this.values) === undefined) continue;
      if (!place.values.same(value, model.shape.columnValue(values, name))) distance++;
    }
    return distance;
  }

  /** TypeORM has built the statement, and so has called the transformers, which may change a value in place. */
  noteBuilt(): void {
    this.unverifiable.forEach((field, at) => {
      const value = field.columns[0]!.transformer && this.judged[at] !== undefined && field.get(this.values);
      if (typeof value === "object") this.judged[at] = copyValue(value);
    });
  }

  assertUnchanged(): void {
    const { judged, values } = this;
    const changed = this.unverifiable.find(
      (field, at) => judged[at] !== undefined && !sameValue(judged[at], field.get(values)),
    );
    if (!changed) return;
    const [entityName, field] = [this.model.name, changed.path];
    const message = `The ${field} of a new ${entityName} was changed while its rules ran. Await the call first.`;
    throw new WriteConflictError(message, { entityName, fields: [field] });
  }

  private isStandIn(name: string): boolean {
    const { shape } = this.model;
    return this.origin.standIns?.some((path) => shape.member(path)!.columns[0]!.databaseName === name) ?? false;
  }

  private noting(proposal: Proposal): Proposal {
    this.proposals?.push(proposal);
    return proposal;
  }
}
