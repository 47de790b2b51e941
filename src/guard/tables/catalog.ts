import type { EntityMetadata } from "typeorm";
import { groupBy } from "../../base/group-by";
import { rootOf } from "../../database/internal";
import type { Database } from "../../database/internal";
import type { Layer } from "../../rules/declaration";
import { declarationsOf, lineageOf } from "../../rules/decorators";
import { throwFaults } from "../../rules/definition-errors";
import type { DefinitionFault } from "../../rules/definition-errors";
import { isWithin } from "../../rules/field-path";
import type { BuiltModel } from "../../rules/model-state-graph";
import type { Container } from "../../rules/rule";
import { RuleBook } from "../../rules/rule-book";
import { watchedBy, watchesOf } from "../invariants/watch";
import { cascades } from "../tracking/cascade-walk";
import { EntityShape } from "./entity-shape";
import { faultsOf } from "./entity-faults";
import { GuardedTable } from "./guarded-table";
import type { GuardedModel } from "./guarded-table";

/** Which of a DataSource's entities are guarded, and by what. Throws every fault of the definitions at once. */
export class Catalog {
  readonly tables: readonly GuardedTable[];
  readonly models = new Map<EntityMetadata, GuardedModel>();
  /** Whether any table has an audited field. */
  readonly isAudited: boolean;
  private readonly reaching = new Set<EntityMetadata>();
  /** The positions in `built` of the rules for each class or name. */
  private readonly builtByRef: ReadonlyMap<unknown, readonly number[]>;

  constructor(
    private readonly database: Database,
    private readonly built: readonly BuiltModel[],
    container: Container | undefined,
    hasHistory: boolean,
  ) {
    const entities = database.dataSource.entityMetadatas;
    this.builtByRef = groupBy(built.keys(), (at) => built[at]!.ref);
    const books = new Map<EntityMetadata, RuleBook>();
    const ruled = new Set<EntityMetadata>();
    const used = new Set<BuiltModel>();
    for (const entity of entities) {
      const layers = this.layersOf(entity);
      const own = this.builtFor(entity);
      for (const model of own) used.add(model);
      books.set(
        entity,
        new RuleBook(entity.name, layers, own.findLast((model) => model.container)?.container ?? container),
      );
      if (own.length > 0 || layers.some(({ declarations }) => declarations.length > 0)) ruled.add(entity);
    }
    throwFaults([
      ...[...ruled].flatMap((entity) => faultsOf(entity, books.get(entity)!, hasHistory)),
      ...built.filter((model) => !used.has(model)).map(strayModel),
    ]);

    const watched = [...ruled].flatMap((entity) => watchedBy(entity, books.get(entity)!));
    const families = groupBy(entities, rootOf);
    this.tables = [...new Set([...ruled, ...watched].map(rootOf))].map((root) => {
      const family = [root, ...families.get(root)!.filter((entity) => entity !== root)];
      return new GuardedTable(database, root, new Map(family.map((entity) => [entity, books.get(entity)!])));
    });
    for (const model of this.tables.flatMap(({ models }) => models)) this.models.set(model.metadata, model);
    for (const model of this.models.values()) {
      for (const [entity, watch] of watchesOf(model)) this.models.get(entity)!.table.watches.push(watch);
    }
    this.isAudited = this.tables.some((table) => table.isAudited);
    this.findReaching(entities);
  }

  modelOf(metadata: EntityMetadata): GuardedModel | undefined {
    return this.models.get(metadata);
  }

  /** The entity that a caller means by a class, a schema or a name. */
  metadataOf(target: unknown): EntityMetadata {
    return this.database.metadataOf(target, "target");
  }

  /** Whether saving or removing this entity can write to a guarded table. */
  isReachedFrom(metadata: EntityMetadata): boolean {
    return this.reaching.has(metadata);
  }

  /** Goes back from the guarded entities, along cascades and from subclasses to their parents. */
  private findReaching(entities: readonly EntityMetadata[]): void {
    const writesGuarded = (entity: EntityMetadata): boolean =>
      this.models.has(entity) ||
      entity.relations.some((relation) => {
        const { inverseEntityMetadata: other, junctionEntityMetadata: junction } = relation;
        if ((relation.isOneToMany || relation.isOneToOneNotOwner) && this.models.has(other)) return true;
        return junction && this.models.has(junction);
      });
    const steps = entities.flatMap((from) => {
      const cascaded = from.relations.filter(cascades).map((relation) => relation.inverseEntityMetadata);
      return [...from.childEntityMetadatas, ...cascaded].map((to) => ({ from, to }));
    });
    const stepsTo = groupBy(steps, ({ to }) => to);
    for (const entity of entities) if (writesGuarded(entity)) this.reaching.add(entity);
    for (const entity of this.reaching) for (const { from } of stepsTo.get(entity) ?? []) this.reaching.add(from);
  }

  private builtFor(entity: EntityMetadata): BuiltModel[] {
    const ancestors = lineageOf(entity.target).slice(0, -1);
    return this.givenTo([...ancestors.flatMap((type) => this.refsOf(type)), entity.target, entity.name]);
  }

  /** In the order of `models`. */
  private givenTo(owners: readonly unknown[]): BuiltModel[] {
    const positions = [...new Set(owners)].flatMap((owner) => this.builtByRef.get(owner) ?? []);
    return positions.sort((one, other) => one - other).map((at) => this.built[at]!);
  }

  /** Rules may be given to a class or to its entity's name, and subclasses inherit both. */
  private refsOf(type: object): unknown[] {
    return [type, this.database.dataSource.entityMetadatasMap.get(type as () => unknown)?.name];
  }

  /** One layer for each class of the lineage, the oldest first, and then those of embedded classes. */
  private layersOf(entity: EntityMetadata): Layer[] {
    const addedTo = (owners: unknown[]): Layer["declarations"] => this.givenTo(owners).flatMap(({ added }) => added);
    const lineage = lineageOf(entity.target);
    const own = lineage.pop();
    return [
      ...lineage.map((type) => ({ declarations: [...declarationsOf(type), ...addedTo(this.refsOf(type))] })),
      { declarations: [...(own ? declarationsOf(own) : []), ...addedTo([own, entity.name])] },
      ...entity.allEmbeddeds
        .filter(({ propertyPath }) => EntityShape.of(entity).fields.some((field) => isWithin(field, propertyPath)))
        .flatMap(({ type, propertyPath }) =>
          lineageOf(type).map((part) => ({ declarations: declarationsOf(part), embedded: propertyPath })),
        ),
    ];
  }
}

function strayModel({ entityName }: BuiltModel): DefinitionFault {
  const message = `\`models\` has rules for ${entityName}, which is not among the DataSource's entities.`;
  return { code: "invalid_rule", entityName, field: null, message };
}
