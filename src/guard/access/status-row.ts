import type { ObjectLiteral } from "typeorm";
import { partOf } from "../../rules/field-path";
import type { State } from "../../rules/status-graph";
import { isSoftDeleted } from "../invariants/load-related";
import { choicesOf } from "../machines/choices";
import type { Choice } from "../machines/transition-results";
import type { Row } from "../tables/guarded-table";
import type { Key } from "../tables/table-key";
import { instanceOf } from "../tracking/instance-of";
import type { StatusField } from "./status-field";

/** A stored row, seen from one of its status fields. */
export class StatusRow {
  /** In the database's own spelling. */
  readonly key: Key;

  constructor(
    /** That of the row's own class, which may be a subclass of the one that was asked. */
    readonly field: StatusField,
    private readonly row: Row,
    /** The write that stored it, whose entity lends `entity()` its other properties. */
    private readonly written?: { readonly source: ObjectLiteral | undefined },
  ) {
    this.key = row.key;
  }

  /** The stored value, if the graph does not know it. */
  get state(): State {
    return this.field.stateOf(this.row);
  }

  get isSoftDeleted(): boolean {
    return isSoftDeleted(this.row);
  }

  /** The key as it is on the entity: a value, or an object if it is composite. */
  get entityId(): unknown {
    return this.row.model.shape.entityId(this.row.values);
  }

  /** The key's properties. */
  get ids(): ObjectLiteral {
    const { model, values } = this.row;
    return model.metadata.getEntityIdMap(model.shape.build(values, undefined))!;
  }

  valueAt(path: string): unknown {
    return this.row.values[this.row.model.shape.indexOf(path)];
  }

  entity(): ObjectLiteral {
    return instanceOf(this.row, this.written?.source);
  }

  /** The object that the field's options were declared on, with every column, and each relation as its key. */
  owner(): object {
    const { model, values, loaded } = this.row;
    return partOf(model.shape.buildModel(values, loaded), this.field.declaration.embedded);
  }

  /** What the rules say to one way out of its state, in the current context. */
  async choice(way: Pick<Choice, "to" | "event">): Promise<Choice> {
    const { field, row } = this;
    return (await choicesOf(field, [{ row }], field.core.database.dataSource.manager, undefined, way))[0]![0]!;
  }
}
