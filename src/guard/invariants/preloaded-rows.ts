import type { EntityManager, ObjectLiteral } from "typeorm";
import { batchesOf } from "../../base/batches";
import { isEntityLike } from "../../database/internal";
import type { RelationMetadata } from "../../database/internal";
import type { GuardCore } from "../guard-core";
import type { GuardedModel, Row } from "../tables/guarded-table";
import { RowReader } from "../tables/row-reader";
import { isSoftDeleted, loadedBy, relatedTo } from "./load-related";
import { boundTuples, tuplesOf } from "./watch";
import type { Watch } from "./watch";

export function nameOf(model: GuardedModel, values: readonly unknown[]): string {
  return `${model.table.path} ${model.identity(values)}`;
}

/** The rows that these values of a watch's columns lead to. */
export async function parentsOf(
  core: GuardCore,
  manager: EntityManager,
  watch: Watch,
  tuples: readonly unknown[][],
): Promise<Row[]> {
  if (tuples.length === 0) return [];
  return core.database.using(manager.queryRunner, ({ connection }) => {
    const reader = new RowReader(connection, core.catalog.modelOf(watch.parent)!.table);
    return reader.read(
      reader.where((bind) => watch.parents(tuples, bind)),
      false,
    );
  });
}

/** All that the invariants of a batch of rows and of their parents read, in a few statements for the whole batch. */
export class PreloadedRows {
  /** By the name of a row, and then by relation. */
  private readonly related = new Map<string, Map<string, unknown>>();
  /** By the name of a child. */
  private readonly parents = new Map<Watch, Map<string, Row[]>>();

  private constructor(private readonly manager: EntityManager) {}

  static async of(core: GuardCore, manager: EntityManager, rows: readonly Row[]): Promise<PreloadedRows> {
    const preloaded = new PreloadedRows(manager);
    await preloaded.loadWatched(rows);
    const table = rows[0]?.model.table;
    for (const watch of table?.watches.filter(
      ({ watcher, relation }) => watcher.kind === "invariant" && watcher.load && relation,
    ) ?? []) {
      const tuples = boundTuples(
        watch,
        rows.flatMap(({ model, values }) => tuplesOf(watch, model.shape, [values])),
      );
      const parents = (await parentsOf(core, manager, watch, tuples)).filter(({ model }) => model.isA(watch.parent));
      await preloaded.loadWatched(parents);
      const byChild = new Map<string, Row[]>();
      const [root] = table!.models as [GuardedModel];
      for (const parent of parents) {
        const children: unknown = preloaded.related.get(nameOf(parent.model, parent.values))?.get(watch.relation!);
        for (const child of [children].flat().filter(isEntityLike)) {
          const name = nameOf(root, root.shape.capture(child));
          if (!byChild.get(name)?.push(parent)) byChild.set(name, [parent]);
        }
      }
      preloaded.parents.set(watch, byChild);
    }
    return preloaded;
  }

  /** As `loadRelated`, if the row is among these. */
  withRelations({ model, values }: Row, relations: readonly RelationMetadata[]): ObjectLiteral | undefined {
    const loaded = this.related.get(nameOf(model, values));
    if (!relations.every(({ propertyPath }) => loaded?.has(propertyPath))) return undefined;
    const entity = model.shape.build(values);
    for (const relation of relations) relation.setEntityValue(entity, loaded!.get(relation.propertyPath));
    return entity;
  }

  parentsOf({ model, values }: Row, watch: Watch): Row[] | undefined {
    const byChild = this.parents.get(watch);
    return byChild && (byChild.get(nameOf(model, values)) ?? []);
  }

  private async loadWatched(all: readonly Row[]): Promise<void> {
    for (const model of new Set(all.map((row) => row.model))) {
      const rows = all.filter(
        (row) => row.model === model && !isSoftDeleted(row) && !this.related.has(nameOf(model, row.values)),
      );
      for (const batch of batchesOf(rows)) {
        for (const relation of loadedBy(batch[0]!, model.book.invariants)) {
          const values = await relatedTo(this.manager, batch, relation);
          batch.forEach((row, at) => {
            if (values[at] === undefined) return;
            const name = nameOf(model, row.values);
            this.related.set(name, (this.related.get(name) ?? new Map()).set(relation.propertyPath, values[at]));
          });
        }
      }
    }
  }
}
