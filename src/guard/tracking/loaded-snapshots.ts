import type { EntitySubscriberInterface, ObjectLiteral } from "typeorm";
import type { Loaded, Selection } from "../../database/builder-patch";
import { hasListeners, ownSubscribers } from "../../database/listeners";
import type { ColumnMetadata } from "../../database/typeorm-internals";
import { setSnapshot, snapshotOf } from "../../rules/snapshot";
import type { Catalog } from "../tables/catalog";
import { RelationField } from "../tables/field";
import type { GuardedModel } from "../tables/guarded-table";

type Alias = NonNullable<Selection["expressionMap"]["mainAlias"]>;

/** Takes a snapshot of every guarded entity that is loaded. */
export function snapshotSubscriber(catalog: Catalog): EntitySubscriberInterface {
  const subscriber: EntitySubscriberInterface<object> = {
    afterLoad(entity, event) {
      const model = event && catalog.modelOf(event.metadata);
      if (!model) return;
      const { shape } = modelOfInstance(model, entity);
      setSnapshot(entity, { shape, values: shape.capture(entity), shown: undefined });
    },
  };
  ownSubscribers.add(subscriber);
  return subscriber;
}

export function modelOfInstance(model: GuardedModel, entity: object): GuardedModel {
  const { models } = model.table;
  return models.length === 1 ? model : (models.find(({ metadata }) => metadata.target === entity.constructor) ?? model);
}

/**
 * Adds what a subscriber cannot know: which columns were selected, the keys of relations that were not loaded, and
 * what other load listeners went on to change.
 */
export function refineSnapshots(catalog: Catalog, builder: Selection, { entities, raw }: Loaded): void {
  const { mainAlias, joinAttributes, options } = builder.expressionMap;
  if (entities.length === 0 || !mainAlias?.hasMetadata || options.includes("create-pojo")) return;

  const visit = (alias: Alias, found: ObjectLiteral[]): void => {
    const model = catalog.modelOf(alias.metadata);
    if (model) refine(model, builder, alias.name, found, raw);
    for (const join of joinAttributes) {
      const parent = join.mapToProperty ? join.mapToPropertyParentAlias : join.parentAlias;
      if (parent !== alias.name || !join.metadata || !join.isSelected) continue;
      const related = (entity: ObjectLiteral): unknown =>
        join.mapToProperty ? entity[join.mapToPropertyPropertyName!] : join.relation?.getEntityValue(entity);
      visit(
        join.alias,
        found.flatMap((entity) => (related(entity) ?? []) as ObjectLiteral),
      );
    }
  };
  visit(mainAlias, entities);
}

function refine(
  model: GuardedModel,
  builder: Selection,
  alias: string,
  entities: ObjectLiteral[],
  raw: ObjectLiteral[],
): void {
  const { selects, callListeners, relationLoadStrategy, joinAttributes } = builder.expressionMap;
  const { table } = model;
  const selections = new Set(selects.map(({ selection }) => selection));
  const isSelected = (column: ColumnMetadata): boolean =>
    (column.isSelect && selections.has(alias)) || selections.has(`${alias}.${column.propertyPath}`);
  const isFresh =
    callListeners &&
    relationLoadStrategy !== "query" &&
    builder.connection.subscribers.some((subscriber) => ownSubscribers.has(subscriber)) &&
    !table.models.some(({ metadata }) => hasListeners(metadata, "Load"));
  if (isFresh && table.models.every(({ shape }) => !shape.hasRelations) && model.metadata.columns.every(isSelected))
    return;

  const read = (record: ObjectLiteral | undefined, column: ColumnMetadata): unknown =>
    table.driver.prepareHydratedValue(record?.[`${alias}_${column.databaseName}`], column);
  const inOrder = joinAttributes.length === 0 && raw.length === entities.length;
  let byKey: Map<string, ObjectLiteral> | undefined;
  const recordOf = (entity: ObjectLiteral, at: number): ObjectLiteral | undefined => {
    if (inOrder) return raw[at];
    byKey ??= new Map(
      raw.map((record) => [table.key.identity(table.key.columns.map((column) => read(record, column))), record]),
    );
    return byKey.get(table.key.identity(table.key.partsOf(entity) ?? []));
  };
  const selected = new Map(
    table.models.map(({ shape }) => [shape, shape.members.map(({ columns }) => columns.every(isSelected))]),
  );

  entities.forEach((entity, at) => {
    const { shape } = modelOfInstance(model, entity);
    const shown = (isFresh && snapshotOf(entity)?.values) || shape.capture(entity);
    const mask = selected.get(shape)!;
    const values = shape.members.map((field, index) => {
      if (!(field instanceof RelationField)) return mask[index] ? shown[index] : undefined;
      if (shown[index] || !mask[index]) return shown[index];
      const parts = field.columns.map((column) => read(recordOf(entity, at), column));
      return parts.includes(undefined) ? shown[index] : field.join(parts);
    });
    setSnapshot(entity, { shape, values, shown });
  });
}
