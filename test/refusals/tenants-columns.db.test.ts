import { ModelStateGraph, withContext } from "model-state-graph";
import { Column, Entity, EntitySchema, ManyToOne, PrimaryColumn } from "typeorm";
import { describe, expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { refusedCodes } from "../support/outcomes";
import { statementCounter } from "./statements";

const as = <Result>(tenant: string | number | null, work: () => Result) => withContext({ tenant }, work);

class ShopId {
  constructor(readonly text: string) {}
}
const asNumber = { type: "bigint", transformer: { to: (id: number) => id, from: Number } };
const asObject = {
  type: "varchar",
  transformer: { to: (id?: ShopId) => id?.text, from: (text: string) => new ShopId(text) },
};
const COLUMNS = [
  ["a hidden column", { type: "varchar", select: false }, "acme"],
  ["a hidden, nullable column", { type: "varchar", select: false, nullable: true }, "acme"],
  ["a nullable column", { type: "varchar", nullable: true }, "acme"],
  ["a bigint", { type: "bigint" }, 7],
  ["a bigint that is read as a number", asNumber, "7"],
  ["a value object", asObject, "acme"],
] as const;

@Entity()
class Org {
  @PrimaryColumn("int") id!: number;
}
@Entity()
class Task {
  @PrimaryColumn("int") id!: number;
  @Column("varchar", { default: "" }) name!: string;
  @ManyToOne(() => Org, { cascade: true }) org!: Org;
}
@Entity()
class LazyTask {
  @PrimaryColumn("int") id!: number;
  @Column("varchar", { default: "" }) name!: string;
  @ManyToOne(() => Org, { lazy: true }) org!: Promise<Org>;
}

eachBackend("the tenant's field", (lab) => {
  describe.each([
    ["with rules", true],
    ["without rules", false],
  ])("of an entity %s", (_title, isGuarded) => {
    const modelsOf = (entity: any) => (isGuarded ? [ModelStateGraph.for(entity).addAudited("name")] : []);
    async function open(shop: any) {
      const Doc = new EntitySchema<any>({
        name: "Doc",
        columns: {
          id: { type: "int", primary: true },
          shop,
          name: { type: "varchar", default: "" },
          version: { type: "int", version: true },
        },
      });
      const { manager } = await lab.open([Doc], { tenantField: "shop", models: modelsOf(Doc) });
      return manager.getRepository(Doc);
    }

    test.each(COLUMNS)("may be %s, which is filled in as find gives it and is no change", async (_, shop, tenant) => {
      const docs = await open(shop);
      const stored = () => docs.findOne({ where: { id: 1 }, select: { id: true, shop: true, version: true } });
      await as(tenant, async () => {
        const inserted = await docs.save({ id: 1 });
        const untouched = await docs.save({ id: 1 });
        expect(await stored()).toEqual({ id: 1, shop: inserted.shop, version: 1 });
        await docs.save(Object.assign(untouched, { name: "edited" }));
        expect((await docs.update(1, { name: "updated" })).affected).toBe(1);
        expect(await stored()).toEqual({ id: 1, shop: inserted.shop, version: 3 });
      });
      expect(await refusedCodes(as(8, () => docs.save({ id: 1 })))).toEqual(["wrong_tenant"]);
    });

    test("takes no other spelling of a number for the tenant", async () => {
      const docs = await open(asNumber);
      expect(await refusedCodes(as("07", () => docs.insert({ id: 1 })))).toEqual(["wrong_tenant"]);
    });

    test("may be part of the keys between its rows, and is filled in at both ends", async () => {
      const key = { shop: { type: "varchar", primary: true }, id: { type: "int", primary: true } } as const;
      const Folder = new EntitySchema<any>({ name: "Folder", columns: key });
      const joinColumn = [
        { name: "shop", referencedColumnName: "shop" },
        { name: "folderId", referencedColumnName: "id" },
      ];
      const Note = new EntitySchema<any>({
        name: "Note",
        columns: { ...key, folderId: { type: "int", nullable: true }, name: { type: "varchar", default: "" } },
        relations: { folder: { type: "many-to-one", target: "Folder", cascade: ["insert"], joinColumn } },
      });
      const { manager, sql } = await lab.open([Folder, Note], { tenantField: "shop", models: modelsOf(Note) });
      const notes = manager.getRepository(Note);
      const literal = { id: 2, folder: { id: 1 } };
      await as("acme", async () => {
        await notes.save({ id: 1, folder: { id: 1 } });
        await notes.insert(literal);
        await notes.save({ id: 3, folder: null });
        await notes.save({ id: 4 });
        await notes.save({ id: 4, folderId: 1 });
        for (const note of [
          { id: 5, folder: { shop: "globex", id: 1 } },
          { id: 5, shop: "globex", folder: { id: 1 } },
        ]) {
          expect(await refusedCodes(notes.save(note))).toContain("wrong_tenant");
          expect(await refusedCodes(notes.insert(note))).toContain("wrong_tenant");
        }
      });
      expect(literal.folder).toEqual({ id: 1 });
      expect(await sql(`SELECT shop, "folderId" FROM note ORDER BY id`)).toEqual(
        [1, 1, null, 1].map((folderId) => ({ shop: "acme", folderId })),
      );
    });

    test.each([Task, LazyTask])("may be the relation of a $name, and adds no statement to a save", async (entity) => {
      const counter = statementCounter();
      const { manager } = await lab.open([Org, entity], {
        tenantField: "org",
        models: modelsOf(entity),
        source: counter.source,
      });
      const tasks = manager.getRepository<any>(entity);
      await manager.insert(Org, { id: 7 });
      await as(7, () => tasks.save(tasks.create({ id: 1 })));
      await as(7, () => tasks.insert(tasks.create({ id: 2 })));
      expect(await tasks.countBy({ org: { id: 7 } })).toBe(2);

      const sentAs = async (tenant: number | null) => {
        const task = Object.assign(await tasks.findOneBy({ id: 1 }), { name: `for ${tenant}` });
        return (await counter.of(() => as(tenant, () => tasks.save(task)))).length;
      };
      // The first save of a table may take one more.
      await sentAs(null);
      expect(await sentAs(7)).toBe(await sentAs(null));
    });
  });
});
