import type { Backend } from "../support/databases";
import { columnKinds } from "./columns";
import { Random } from "./random";

/** Every entity has `id`, and a `tag` that tells its rows apart where ids are random. A composite key adds `tenant`. */
export interface EntitySpec {
  name: string;
  key: "increment" | "bigint" | "uuid" | "assigned" | "text" | "composite";
  columns: string[];
  /** The columns of a subclass in the same table. */
  subclass?: string[];
  /** Whether its key and columns are declared in an abstract class. */
  hasBase: boolean;
  listeners: string[];
  isGuarded: boolean;
  rules: string[];
}

export interface RelationSpec {
  kind: "many-to-one" | "one-to-one" | "many-to-many";
  tree?: "adjacency-list" | "closure-table" | "materialized-path" | "nested-set";
  owner: SideSpec;
  inverse: SideSpec;
  /** Whether the other entity has a property for it too. */
  twoWay: boolean;
  /** The owner's columns that it joins on, where they are properties as well. */
  join?: string[];
  /** Whether the owner has a `@RelationId` for it. */
  showsIds?: boolean;
}

export interface SideSpec {
  entity: string;
  property: string;
  options: any;
}

export interface Schema {
  kind: Backend["kind"];
  entities: EntitySpec[];
  relations: RelationSpec[];
  subscriber: boolean;
  history: boolean;
}

const listeners = ["hear", "hashPassword", "deriveOnLoad", "countUpdates"];
const rules = ["model", "fields", "graph", "delete", "invariant", "hooks"];
export const trees = ["adjacency-list", "closure-table", "materialized-path", "nested-set"] as const;
const cascades = [false, true, true, ["insert"], ["update"], ["insert", "update"], ["soft-remove", "recover"]];

export function keysOf(kind: Backend["kind"]): EntitySpec["key"][] {
  return ["increment", "uuid", "assigned", "composite", "text", ...(kind === "sqlite" ? [] : ["bigint" as const])];
}

/** From this seed on nothing listens, and rows are mostly edited one at a time, so that saves may go the short way. */
export const FIRST_UNHEARD_SEED = 1_000_000;
/** From this one on, SQL can also compare every column with a snapshot, so that a write need not read its row. */
export const FIRST_COMPARABLE_SEED = 2_000_000;

/** Trees and columns take turns by `seed`, so that a few schemas in a row have them all. */
export function randomSchema(seed: number, kind: Backend["kind"]): Schema {
  const random = new Random(seed).for("schema");
  const entities = random.many(2, 3, (draw, index) => randomEntity(draw, index, kind, seed * 3 + index * 4));
  // Eager relations all point one way, since TypeORM cannot load a cycle of them.
  const eagerSide = random.pick(["owner", "inverse"] as const);
  const relations = entities.flatMap((owner, index) => {
    const draw = random.for(owner.name);
    const own = draw.many(index === 0 ? 0 : 1, index === 0 ? 1 : 2, (one, at) => {
      const target = entities[one.chance(0.1) ? index : one.int(0, Math.max(0, index - 1))]!;
      const relation = randomRelation(one, owner, target, at);
      const { options } = relation[eagerSide];
      if (target !== owner && !options.lazy && one.chance(0.25)) options.eager = true;
      return relation;
    });
    const isTree = owner.key !== "composite" && draw.chance(0.33);
    return isTree ? [...own, randomTree(draw, owner, trees[(seed + index) % trees.length]!)] : own;
  });
  if (seed % 5 < 3) stress(relations, entities, seed % 5, eagerSide);
  const schema = { kind, entities, relations, subscriber: random.chance(0.75), history: random.chance(0.6) };
  if (seed < FIRST_UNHEARD_SEED) return schema;
  return seed < FIRST_COMPARABLE_SEED ? unheard(random, schema) : comparable(random, unheard(random, schema));
}

const COMPUTED = ["virtual", "stored", "computed"];

/** A tree, a subclass, a computed column or a cascade is enough to send a save the general way, so these are rare. */
function unheard(random: Random, schema: Schema): Schema {
  const rarely = () => random.chance(0.12);
  const entities = schema.entities.map(({ subclass, columns, rules, ...entity }) => ({
    ...entity,
    ...(subclass && rarely() && { subclass }),
    columns: [...new Set([...columns, "status"])].filter((name) => !COMPUTED.includes(name) || rarely()),
    listeners: [],
    rules: [...new Set([...rules.filter(() => random.chance(0.5)), "graph"])],
  }));
  const relations = schema.relations.filter(
    ({ tree, join }) => !(tree ?? join?.some((name) => !name.endsWith("Id"))) || rarely(),
  );
  for (const relation of relations.filter(({ tree }) => !tree && !rarely())) {
    relation.twoWay = rarely();
    relation.owner.options.cascade = false;
  }
  return { ...schema, entities, relations, subscriber: false };
}

const COMPARABLE = (
  "status name amount code flag price big ratio day hour moment choice enumerated zoned computedDefault token " +
  "notInserted notUpdated version created updated deleted address"
).split(" ");

function comparable(random: Random, schema: Schema): Schema {
  const known = COMPARABLE.filter((name) => name in columnKinds[schema.kind]);
  const entities = schema.entities.map((entity) => ({
    ...entity,
    columns: known.filter((name) => entity.columns.includes(name) || random.chance(0.15)),
    rules: entity.rules.filter((name) => name !== "invariant" && name !== "hooks"),
  }));
  return { ...schema, entities };
}

/** Each way of loading and of treating orphans needs so much at once that chance alone seldom brings it. */
function stress(relations: RelationSpec[], entities: EntitySpec[], turn: number, eagerSide: "owner" | "inverse") {
  const orphanedRowAction = ["soft-delete", "delete", "nullify"][turn];
  for (const { columns } of turn === 0 ? entities : []) if (!columns.includes("deleted")) columns.push("deleted");
  for (const relation of relations.filter(({ tree, owner, inverse }) => !tree && owner.entity !== inverse.entity)) {
    const { kind, owner, inverse } = relation;
    if (turn > 0) Object.assign(relation[eagerSide].options, { eager: turn === 1, lazy: turn === 2 });
    relation.twoWay = true;
    if (kind !== "many-to-one") continue;
    Object.assign(owner.options, { cascade: ["insert"], orphanedRowAction });
    inverse.options.cascade = true;
  }
}

function randomEntity(random: Random, index: number, kind: Backend["kind"], turn: number): EntitySpec {
  const columns = Object.entries(columnKinds[kind])
    .filter(([column, { share = 0.03 }], at) => (at + turn) % 8 === 0 || random.for(column).chance(share))
    .map(([column]) => column);
  const entity: EntitySpec = {
    name: "ABC"[index]!,
    key: random.weighted({
      increment: 4,
      bigint: kind === "sqlite" ? 0 : 1,
      uuid: 2,
      assigned: 2,
      text: 2,
      composite: 3,
    }),
    columns,
    hasBase: random.chance(0.2),
    isGuarded: index === 0 || random.chance(0.88),
    listeners: listeners.filter(() => random.chance(0.35)),
    rules: rules.filter(() => random.chance(0.4)),
  };
  if (random.chance(0.2)) entity.subclass = ["flag", "salted", "words"].filter((column) => !columns.includes(column));
  return entity;
}

function randomRelation(random: Random, owner: EntitySpec, target: EntitySpec, at: number): RelationSpec {
  let kind = random.weighted({ "many-to-one": 4, "one-to-one": 1, "many-to-many": 2 });
  const name = `to${target.name}${at}`;
  const toNumber = ["increment", "assigned"].includes(target.key);
  let join: string[] | undefined;
  if (at === 0 && owner !== target && random.chance(0.7)) {
    if (owner.key === "assigned" && toNumber) [kind, join] = ["one-to-one", ["id"]];
    if (owner.key === "composite" && toNumber) [kind, join] = ["many-to-one", ["tenant"]];
    if (owner.key === "composite" && target.key === "composite")
      [kind, join] = ["many-to-one", ["tenant", `${name}Id`]];
  }
  if (!join && kind !== "many-to-many" && toNumber && random.chance(0.4)) join = [`${name}Id`];

  const cascade = random.pick(cascades);
  const inverseCascade = random.pick(cascades);
  const options: any = { cascade, lazy: random.chance(0.12) };
  if (kind !== "many-to-many") {
    const isInKey = join?.some((column) => column === "id" || column === "tenant");
    options.onDelete = random.pick(isInKey ? ["CASCADE", "NO ACTION"] : ["CASCADE", "SET NULL", "NO ACTION"]);
    options.orphanedRowAction = random.pick([
      "nullify",
      "nullify",
      "delete",
      "disable",
      ...(owner.columns.includes("deleted") ? ["soft-delete"] : []),
    ]);
    if (!join && owner !== target && options.onDelete !== "SET NULL" && random.chance(0.2)) options.nullable = false;
  }
  // TypeORM refuses cascading removal on both sides.
  if (cascade === true && inverseCascade === true) options.cascade = ["insert", "update"];
  return {
    kind,
    owner: { entity: owner.name, property: name, options },
    inverse: {
      entity: target.name,
      property: `from${owner.name}${at}`,
      options: { cascade: inverseCascade, lazy: random.chance(0.12) },
    },
    twoWay: random.chance(0.8),
    ...(join && { join }),
    showsIds: random.chance(0.1),
  };
}

function randomTree(random: Random, { name }: EntitySpec, tree: RelationSpec["tree"] & string): RelationSpec {
  return {
    kind: "many-to-one",
    tree,
    owner: { entity: name, property: "parent", options: { onDelete: random.pick(["CASCADE", "SET NULL"]) } },
    inverse: { entity: name, property: "children", options: { cascade: random.pick(cascades) } },
    twoWay: true,
  };
}

export type Link = ReturnType<typeof findLinks>[number];

const links = new WeakMap<Schema, Record<string, Link[]>>();

/** An entity's relation properties. */
export function linksOf(schema: Schema, entity: EntitySpec) {
  if (!links.has(schema)) links.set(schema, {});
  return (links.get(schema)![entity.name] ??= findLinks(schema, entity));
}

function findLinks(schema: Schema, entity: EntitySpec) {
  return schema.relations.flatMap((relation) =>
    (relation.twoWay ? [relation.owner, relation.inverse] : [relation.owner])
      .filter((side) => side.entity === entity.name)
      .map((side) => {
        const isOwner = side === relation.owner;
        const isList = relation.kind === "many-to-many" || (relation.kind === "many-to-one" && !isOwner);
        const target = schema.entities.find(
          ({ name }) => name === (isOwner ? relation.inverse : relation.owner).entity,
        )!;
        return { ...side, relation, source: entity, target, isList, isStored: isOwner && !isList };
      }),
  );
}

/** What an object holds for a relation, without starting a lazy load. */
export function heldBy(object: any, { property, options }: Link) {
  const isAccessor = options.lazy && !Object.prototype.propertyIsEnumerable.call(object, property);
  return object[isAccessor ? `__${property}__` : property];
}

export function describeSchema({ entities, relations, subscriber, history }: Schema) {
  const side = ({ entity, property, options }: SideSpec) => {
    const given = Object.entries(options).filter(([name, value]) => value !== false || name === "nullable");
    return `${entity}.${property} ${JSON.stringify(Object.fromEntries(given)).replaceAll('"', "")}`;
  };
  return [
    ...entities.map(
      ({ name, key, columns, subclass, hasBase, listeners, isGuarded, rules }) =>
        `${name}${hasBase ? " extends a base" : ""}: ${key} key, columns [${columns.join(", ")}]${subclass ? `, subclass [${subclass.join(", ")}]` : ""}, ` +
        `listeners [${listeners.join(", ")}], ${isGuarded ? `rules [${rules.join(", ")}]` : "no rules"}`,
    ),
    ...relations.map(
      ({ kind, tree, owner, inverse, twoWay, join, showsIds }) =>
        `${tree ?? kind}: ${side(owner)}${join ? ` on (${join.join(", ")})` : ""} -> ${twoWay ? side(inverse) : inverse.entity}${showsIds ? ", with @RelationId" : ""}`,
    ),
    `subscriber: ${subscriber}, history: ${history}`,
  ];
}
