import { isDeepStrictEqual } from "node:util";
import { isTypeorm03 } from "../support/databases";
import { states } from "./columns";
import type { Inputs } from "./inputs";
import { sortedBy } from "./picture";
import type { Random } from "./random";
import { hasGraph } from "./rules";
import type { Run } from "./run";
import { heldBy, linksOf } from "./schema";
import type { EntitySpec, Link } from "./schema";

/** An operation makes its choices from its own seed when it runs, so it still makes sense once others are shrunk away. */
export interface Operation {
  kind: keyof typeof weights;
  seed: number;
  /** The first tag for the rows that it makes. */
  tag: number;
}

const weights = {
  populate: 0,
  saveNew: 7,
  load: 2,
  loadRelated: 3,
  readTree: 1,
  moveNode: 3,
  dropChild: 6,
  cascadeRemoval: 4,
  saveCopy: 12,
  saveEdit: 0,
  savePartial: 6,
  saveMixed: 4,
  removeCopy: 4,
  insert: 4,
  insertBuilder: 4,
  insertSelect: 1,
  upsert: 5,
  update: 5,
  updateBuilder: 4,
  increment: 3,
  deleteWhere: 4,
  undelete: 4,
  relationBuilder: 5,
  transition: 8,
  transaction: 9,
};

const unheardWeights = { saveEdit: 24, saveCopy: 2, savePartial: 1, update: 1, transition: 4, transaction: 4 };

export function randomOperations(random: Random, count: number, isUnheard: boolean): Operation[] {
  return random.many(count, count, (draw, at) => ({
    kind: at < 4 ? "populate" : isUnheard ? draw.weighted(unheardWeights) : draw.weighted(weights),
    seed: draw.int(0, 2 ** 31),
    tag: (at + 1) * 1000,
  }));
}

interface Context {
  run: Run;
  random: Random;
  inputs: Inputs;
  entity: EntitySpec;
  type: any;
  tag: number;
}

function saveOptions(random: Random) {
  const options = { chunk: 2, reload: false, listeners: false, transaction: false, data: { note: "from the caller" } };
  return Object.fromEntries(Object.entries(options).filter(() => random.chance(0.07)));
}

function someLink({ schema }: Run, random: Random, fits: (link: Link) => unknown): Link | undefined {
  const links = schema.entities.flatMap((entity) => linksOf(schema, entity)).filter(fits);
  return random.pickNamed(links, ({ entity, property }) => `${entity}.${property}`);
}

/**
 * Whether a save of an unchanged copy could write its relations too, and so be no twin of a transition. TypeORM writes
 * a relation that is null again, and cascades to any value that it cannot compare.
 */
function writesRelations({ schema }: Run, entity: EntitySpec, copy: object) {
  return linksOf(schema, entity).some((link) => {
    const { cascade } = link.options;
    const held = heldBy(copy, link);
    // It takes a key column that is shared with a loaded relation from that, and so may miss the row.
    if (held && link.isStored && link.relation.join?.includes("tenant")) return true;
    return held === null
      ? link.isStored
      : Boolean([held].flat()[0] && (cascade === true || cascade?.includes?.("update")));
  });
}

const oneOrList = (random: Random, items: unknown[]) => (items.length === 1 && random.chance(0.8) ? items[0] : items);
const batch = <T>(random: Random, make: (random: Random) => T) => random.many(1, random.chance(0.25) ? 3 : 1, make);

async function copies({ random, inputs, entity }: Context) {
  const found: [Random, any][] = [];
  for (const draw of batch(random, (one) => one)) found.push([draw, await inputs.copy(draw, entity)]);
  return found.filter(([, copy]) => copy);
}

/** Rows for an insert, of which about `stored` have the key of a stored row. */
function newRows({ random, inputs, entity, type }: Context, stored: number) {
  const asInstances = random.chance(0.4);
  return batch(random, (draw) => {
    const row = inputs.fresh(draw, entity, asInstances ? new type() : {}, 0);
    return draw.chance(stored) ? Object.assign(row, inputs.key(draw, entity)) : row;
  });
}

function changes({ random, inputs, entity }: Context) {
  const values = inputs.setRelations(random, entity, inputs.setColumns(random, entity, {}, 0.3, { sql: 0.3 }), 0.2, 0);
  if (Object.keys(values).length === 0 || random.chance(0.1)) values.tag = () => "tag + 100";
  return values;
}

const conflictTarget = ({ random, entity }: Context) =>
  random.chance(0.4) && entity.columns.includes("code")
    ? ["code"]
    : entity.key === "composite"
      ? ["tenant", "id"]
      : ["id"];

/** Calls that change what a builder gives back. */
function returning({ run, random, entity }: Context): unknown[][] {
  if (random.chance(0.1)) return [["updateEntity", false]];
  if (random.chance(0.1)) return [["callListeners", false]];
  if (!random.chance(0.3) || run.schema.kind !== "postgres") return [];
  return [
    [
      "returning",
      random.pick(["*", ["id", "tag", ...entity.columns.filter((name) => name === "status" || name === "salted")]]),
    ],
  ];
}

function deletion({ random, entity }: Context, hard: string, soft: string, undoing: string) {
  if (!random.chance(entity.columns.includes("deleted") ? 0.75 : 0.03)) return hard;
  return random.chance(0.15) ? undoing : soft;
}

export const operations: Record<Exclude<Operation["kind"], "transaction">, (context: Context) => Promise<unknown>> = {
  /** A series starts with related rows for each entity in turn. */
  async populate({ run, random, inputs, tag }) {
    const { entities } = run.schema;
    const entity = entities[Math.min(tag / 1000, entities.length) - 1]!;
    const made = inputs.fresh(random, entity, new (inputs.type(random, entity))(), 1, 0.9);
    return run.persist("save", entity, undefined, run.keep(entity, made), {});
  },

  async saveNew({ run, random, inputs, entity }) {
    const made = batch(random, (draw) =>
      inputs.fresh(draw, entity, new (inputs.type(draw, entity))(), draw.chance(0.15) ? 2 : 1),
    );
    for (const one of made) run.keep(entity, one);
    return run.persist("save", entity, undefined, oneOrList(random, made), saveOptions(random));
  },

  load: ({ random, inputs, entity }) => inputs.load(random, entity),

  async loadRelated({ run, random, inputs }) {
    const link = someLink(
      run,
      random,
      (one) => (one.options.eager || one.options.lazy) && inputs.linkedRows(one).length > 0,
    );
    return (
      link &&
      inputs.load(random, link.source, {
        row: random.pick(inputs.linkedRows(link)),
        ...(link.options.lazy && { link }),
      })
    );
  },

  async readTree({ run, random, inputs }) {
    const entity = someLink(run, random, ({ relation: { tree } }) => tree && tree !== "adjacency-list")?.target;
    const copy = entity && (await inputs.load(random, entity));
    if (!copy) return undefined;
    const method = random.pick(["findDescendants", "findAncestors", "findDescendantsTree", "countDescendants"]);
    run.say(method, copy);
    run.note("read a tree");
    const repository = run.manager.getTreeRepository(run.classes[entity.name]);
    return run.attempt(() => repository[method](Object.assign(new copy.constructor(), { id: copy.id })));
  },

  /** Gives a tree's node an older one for its parent, which mostly makes no cycle. */
  async moveNode({ run, random, inputs }) {
    const entity = someLink(run, random, ({ relation }) => relation.tree)?.target;
    const [parent, node] = sortedBy(
      [entity, entity].map((one) => one && inputs.row(random, one)),
      (row) => row?.tag,
    );
    const copy = entity && parent !== node && (await inputs.load(random, entity, { row: node }));
    if (!copy) return undefined;
    copy.parent = inputs.keyOf(entity, parent);
    return run.persist("save", entity, undefined, copy, {});
  },

  /** Mostly makes an orphan, and edits another child. */
  async dropChild({ run, random, inputs }) {
    const link = someLink(
      run,
      random,
      (one) => one.isList && one.relation.kind === "many-to-one" && inputs.linkedRows(one).length > 0,
    );
    const copy = link && (await inputs.load(random, link.source, { row: random.pick(inputs.linkedRows(link)), link }));
    const children = copy && heldBy(copy, link);
    if (!link || !children) return undefined;
    if (random.chance(0.8)) children.splice(random.int(0, children.length - 1), 1);
    if (children.length > 0) inputs.setColumns(random, link.target, children[0], 0.6);
    return run.persist("save", link.source, undefined, copy, {});
  },

  /** Removes a row that was loaded with related ones, or soft-removes or recovers it. */
  async cascadeRemoval({ run, random, inputs }) {
    const removes = ({ options: { cascade } }: Link) => cascade === true || cascade?.includes?.("recover");
    const link = someLink(run, random, (one) => removes(one) && inputs.linkedRows(one).length > 0);
    const copy = link && (await inputs.load(random, link.source, { row: random.pick(inputs.linkedRows(link)), link }));
    if (!link || !copy) return undefined;
    const isSoft = [link.source, link.target].every(({ columns }) => columns.includes("deleted"));
    return run.persist(isSoft ? (copy.deleted ? "recover" : "softRemove") : "remove", link.source, undefined, copy, {});
  },

  async saveCopy(context) {
    const { run, random, inputs, entity } = context;
    const edited = (await copies(context)).map(([draw, copy]) => inputs.edit(draw, entity, copy, 0.25, 1));
    return run.persist("save", entity, undefined, oneOrList(random, edited), saveOptions(random));
  },

  /** One copy, with a column or two changed, or none. */
  async saveEdit({ run, random, inputs, entity }) {
    const copy = await (random.chance(0.6) ? inputs.load(random, entity) : inputs.copy(random, entity));
    // Where a foreign key is a column too, TypeORM itself empties it on every other save of a relation's bare id.
    const isEmptied = (link: Link) => link.isStored && link.relation.join && typeof heldBy(copy, link) === "number";
    if (!copy || linksOf(run.schema, entity).some(isEmptied)) return undefined;
    inputs.setColumns(random, entity, copy, 0.7 / (entity.columns.length + 1));
    if (copy.status && random.chance(0.8)) copy.status = random.pick(states.filter((state) => state !== copy.status));
    return run.persist("save", entity, undefined, copy, saveOptions(random));
  },

  async savePartial({ run, random, inputs, entity, type }) {
    const parts = batch(random, (draw) =>
      inputs.edit(draw, entity, Object.assign(draw.chance(0.3) ? new type() : {}, inputs.key(draw, entity)), 0.3, 1),
    );
    run.note("partial input");
    for (const part of parts) if (part instanceof type) run.keep(entity, part);
    return run.persist("save", entity, type, oneOrList(random, parts), saveOptions(random));
  },

  /** A new entity, a copy and a spread copy in one call. */
  async saveMixed(context) {
    const { run, random, inputs, entity } = context;
    const held = (await copies(context)).map(([draw, copy]) =>
      inputs.edit(draw, entity, draw.chance(0.4) ? { ...copy } : copy, 0.25, 1),
    );
    const made = inputs.fresh(random, entity, {}, 1);
    return run.persist(
      "save",
      entity,
      run.classes[entity.name],
      held.toSpliced(random.int(0, held.length), 0, made),
      saveOptions(random),
    );
  },

  async removeCopy(context) {
    const { run, random, inputs, entity, type } = context;
    const method = deletion(context, "remove", "softRemove", "recover");
    if (random.chance(0.2)) return run.persist(method, entity, type, inputs.key(random, entity), saveOptions(random));
    const held = (await copies(context)).map(([, copy]) => copy);
    return run.persist(method, entity, undefined, oneOrList(random, held), saveOptions(random));
  },

  insert: (context) => context.run.call("insert", context.type, oneOrList(context.random, newRows(context, 0.03))),

  insertBuilder(context) {
    const { run, random, entity, type } = context;
    const overwritten = [
      "tag",
      ...entity.columns.filter(
        (name) => ["status", "name", "amount", "salted", "json"].includes(name) && random.for(name).chance(0.6),
      ),
    ];
    const conflict = random.pick([[], [["orIgnore"]], [["orUpdate", overwritten, conflictTarget(context)]]]);
    const rows = oneOrList(random, newRows(context, conflict.length > 0 ? 0.5 : 0.03));
    return run.build(["insert"], ["into", type], ["values", rows], ...conflict, ...returning(context), ["execute"]);
  },

  async insertSelect({ run, random, inputs, entity }) {
    const keys = {
      assigned: { id: "s.id + 50" },
      composite: { tenant: "s.tenant", id: "s.id + 50" },
      increment: {},
      bigint: {},
    }[entity.key];
    if (!keys) return undefined;
    const columns = { ...keys, tag: "s.tag + 500" };
    const type = run.classes[entity.name];
    const select = run.manager
      .createQueryBuilder(type, "s")
      .select([])
      .where(`s.tag = ${inputs.row(random, entity)?.tag ?? 0}`);
    for (const [name, sql] of Object.entries<string>(columns)) select.addSelect(sql, name);
    return run.build(["insert"], ["into", type, Object.keys(columns)], ["valuesFromSelect", select], ["execute"]);
  },

  upsert(context) {
    const { run, random, type } = context;
    const options = {
      conflictPaths: conflictTarget(context),
      ...(random.chance(0.2) && { skipUpdateIfNoValuesChanged: true }),
    };
    return run.call(
      "upsert",
      type,
      oneOrList(random, newRows(context, options.conflictPaths[0] === "code" ? 0 : 0.6)),
      options,
    );
  },

  update(context) {
    const { run, random, inputs, entity, type } = context;
    if (random.chance(0.1)) return run.call("updateAll", type, changes(context));
    return run.call("update", type, inputs.where(random, entity), changes(context));
  },

  updateBuilder(context) {
    const { run, random, inputs, entity, type } = context;
    const where = random.pick([
      [["where", inputs.where(random, entity)]],
      [["whereInIds", [inputs.key(random, entity)]]],
      [["where", "tag > :tag", { tag: inputs.row(random, entity)?.tag ?? 0 }]],
      [],
    ]);
    return run.build(["update", type], ["set", changes(context)], ...where, ...returning(context), ["execute"]);
  },

  increment({ run, random, inputs, entity, type }) {
    const column = random.pickNamed(
      ["tag", ...entity.columns.filter((name) => ["amount", "price", "big", "scaled"].includes(name))],
      String,
    );
    return run.call(
      random.pick(["increment", "decrement"]),
      type,
      inputs.where(random, entity),
      column,
      random.int(1, 2),
    );
  },

  deleteWhere(context) {
    const { run, random, inputs, entity, type } = context;
    const method = deletion(context, "delete", "softDelete", "restore");
    const where = inputs.where(random, entity);
    if (random.chance(0.6)) return run.call(method, type, where);
    return run.build([method], ["from", type], ["where", where], ...returning(context), ["execute"]);
  },

  /** Brings a soft-deleted row back, or else makes one. */
  async undelete({ run, random, inputs }) {
    const soft = run.schema.entities.filter(({ columns }) => columns.includes("deleted"));
    const withDeleted = soft.filter((one) => inputs.deletedRow(random, one));
    const entity = random.pickNamed(withDeleted.length > 0 ? withDeleted : soft, ({ name }) => name);
    if (!entity) return undefined;
    const [type, row] = [run.classes[entity.name], inputs.deletedRow(random, entity)];
    if (!row) return run.call("softDelete", type, inputs.where(random, entity));
    const form = random.weighted({ restore: 2, builder: 1, recover: 2 });
    if (form === "restore") return run.call("restore", type, inputs.keyOf(entity, row));
    if (form === "builder")
      return run.build(["restore"], ["from", type], ["where", inputs.keyOf(entity, row)], ["execute"]);
    const copy = await inputs.load(random, entity, { row });
    return copy && run.persist("recover", entity, undefined, copy, saveOptions(random));
  },

  async relationBuilder({ run, random, inputs, entity }) {
    const link = random.pickNamed(linksOf(run.schema, entity), ({ property }) => property);
    if (!link) return undefined;
    const keys = () => random.many(1, 2, (draw) => inputs.key(draw, link.target));
    const change = link.isList
      ? random.pick([
          ["add", keys()],
          ["remove", keys()],
          ["addAndRemove", keys(), keys()],
        ])
      : ["set", random.chance(0.25) ? null : inputs.key(random, link.target)];
    return run.build(["relation", run.classes[entity.name], link.property], ["of", inputs.key(random, entity)], change);
  },

  /** With no guard, a load and a save. */
  async transition({ run, random, inputs }) {
    const entity = random.pickNamed(run.schema.entities.filter(hasGraph), ({ name }) => name);
    const row = entity && inputs.row(random, entity);
    if (!row || row.deleted) return undefined;
    const [type, key] = [run.classes[entity.name], inputs.keyOf(entity, row)];
    const to = random.pick(states.filter((state) => state !== row.status));
    const columns = entity.columns.filter((name) =>
      ["name", "amount", "price", "salted", "money", "json", "password"].includes(name),
    );
    const set = random.chance(0.4) ? inputs.setColumns(random, { ...entity, columns }, {}, 0.5, { sql: 0 }) : {};
    // A transition writes all of `set`, where a save leaves a document whose keys differ only in their order.
    const document = typeof row.json === "string" ? JSON.parse(row.json) : row.json;
    if (isDeepStrictEqual(set.json, document)) delete set.json;
    const { manager, application } = run;
    const load = async () => (await run.attempt(() => manager.find(type, { where: key })))[0];
    // TypeORM writes a materialized path again with every save, and so raises versions and dates below the node.
    if (row.mpath !== undefined && (row.version !== undefined || row.updated !== undefined)) return undefined;
    // TypeORM 0.3 cannot save a point that it has loaded from PostgreSQL.
    if (isTypeorm03 && run.schema.kind === "postgres" && row.spot) return undefined;
    const isEager = linksOf(run.schema, entity).some(({ options }) => options.eager);
    if (isEager && writesRelations(run, entity, await run.muted(load))) return undefined;
    const copy = random.chance(0.4) ? await load() : undefined;
    run.say("transition", type, copy ?? key, to, { set });
    run.note("transition");
    let moved: object;
    if (application.guard) {
      const machine = application.guard.machine<any, any>(type, "status");
      const target = copy ?? (entity.key === "composite" ? key : key.id);
      const result = await run.onItsWay("transition", () =>
        machine.transition(target, to, { set, ...(manager.queryRunner && { manager }) }),
      );
      moved = copy ?? result.entity;
    } else {
      const given = Object.entries(set).filter(([, value]) => value !== undefined);
      const changed = Object.assign(copy ?? (await load()), Object.fromEntries(given), { status: to });
      await run.attempt(() => manager.save(changed));
      moved = await load();
    }
    // A transition gives the stored row, where a save gives back what it was given. So the twin loads it once more.
    const shown = ["tenant", "id", "tag", ...entity.columns, ...(entity.subclass ?? []), "label"].filter(
      (name) => name !== "password",
    );
    return {
      class: moved.constructor.name,
      ...Object.fromEntries(shown.map((name) => [name, moved[name]])),
      ...(!("password" in set) && { password: moved["password"] }),
    };
  },
};
