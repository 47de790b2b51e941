import { randomBytes } from "node:crypto";
import { getOriginal, isDirty, ModelStateGraph, WriteConflictError } from "model-state-graph";
import {
  AfterLoad,
  BaseEntity,
  Column,
  Entity,
  EntitySchema,
  JoinColumn,
  ManyToOne,
  PrimaryGeneratedColumn,
  UpdateDateColumn,
} from "typeorm";
import { describe, expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";
import { refusedCodes, rule } from "../support/outcomes";

class Money {
  #cents: number;
  constructor(cents) {
    this.#cents = cents;
  }
  get cents() {
    return this.#cents;
  }
  add(cents) {
    this.#cents += cents;
    return this;
  }
}

const money = { to: (value) => value?.cents, from: (cents) => (cents === null ? null : new Money(cents)) };
const salted = { to: (text) => text && `${randomBytes(2).toString("hex")}:${text}`, from: (text) => text?.slice(5) };
const instant = "2024-05-06T07:08:09.123Z";

/** Each kind of column: its options, a stored value, the same value spelt otherwise, and an edit, in place if it can be. */
function columnKinds(kind): [string, object, () => unknown, (loaded) => unknown, (loaded) => unknown][] {
  const timestamp = {
    postgres: { type: "timestamptz" },
    mariadb: { type: "datetime", precision: 3 },
    sqlite: { type: "datetime" },
  }[kind];
  const json = () => ({ a: 1, b: { c: [1, 2] } });
  const reordered = () => ({ b: { c: [1, 2] }, a: 1 });
  const deepPush = (value) => (value.b.c.push(3), value);
  const push = (list) => (list.push("c"), list);
  const kinds: ReturnType<typeof columnKinds> = [
    ["timestamp", timestamp, () => new Date(instant), () => instant, (date) => (date.setMilliseconds(124), date)],
    ["date", { type: "date" }, () => "2024-05-06", () => new Date(2024, 4, 6, 12), () => "2024-05-07"],
    ["time", { type: "time" }, () => "07:08:09", () => new Date(2024, 4, 6, 7, 8, 9), () => "07:08:10"],
    [
      "decimal",
      { type: "decimal", precision: 10, scale: 2 },
      () => "12.50",
      (loaded) => (typeof loaded === "string" ? 12.5 : "12.50"),
      () => 12.51,
    ],
    ["bigint", { type: "bigint" }, () => "7", (loaded) => (typeof loaded === "string" ? 7 : "007"), () => 8],
    ["float", { type: "float" }, () => 0.1, () => "0.10", () => 0.25],
    ["boolean", { type: "boolean" }, () => true, () => 1, () => false],
    ["json", { type: "json" }, json, reordered, deepPush],
    ["simple-json", { type: "simple-json" }, json, reordered, deepPush],
    ["simple-array", { type: "simple-array" }, () => ["a", "b"], () => ["a", "b"], push],
    [
      "bytes",
      { type: kind === "postgres" ? "bytea" : "blob" },
      () => Buffer.from([1, 2]),
      () => Buffer.from([1, 2]),
      (bytes) => ((bytes[0] = 9), bytes),
    ],
    ["enum", { type: "simple-enum", enum: [1, 2] }, () => 1, () => "1", () => 2],
    ["text", { type: "varchar" }, () => "a", () => "a", () => "A "],
    [
      "a transformer to a class",
      { type: "int", transformer: money },
      () => new Money(5),
      () => new Money(5),
      (value) => value.add(1),
    ],
    [
      "a transformer that salts",
      { type: "varchar", transformer: salted },
      () => "secret",
      () => "secret",
      () => "other",
    ],
    ["select: false", { type: "varchar", select: false }, () => "hidden", () => "hidden", () => "other"],
  ];
  if (kind !== "postgres") return kinds;
  const uuid = "0e3b0c44-298f-4c14-9afb-f4c8996fb924";
  return [
    ...kinds,
    ["array", { type: "text", array: true }, () => ["a", "b"], () => ["a", "b"], push],
    ["jsonb", { type: "jsonb" }, json, reordered, deepPush],
    ["uuid", { type: "uuid" }, () => uuid, () => uuid.toUpperCase(), () => uuid.replace("0", "1")],
  ];
}

class Address {
  @Column("varchar", { nullable: true }) zip!: string;
  @Column("varchar", { nullable: true }) city!: string;
}

@Entity("teams")
class Team {
  @PrimaryGeneratedColumn() id!: number;
}

@Entity("people")
class Person extends BaseEntity {
  @PrimaryGeneratedColumn() id!: number;
  @Column("varchar") name: string = "nobody";
  @Column("varchar", { nullable: true }) bio!: string | null;
  @Column("varchar", { nullable: true, select: false }) password?: string;
  @Column(() => Address) address!: Address;
  @ManyToOne(() => Team) team!: Team | null;
  @Column("int", { nullable: true }) clubId!: number | null;
  @ManyToOne(() => Team) @JoinColumn({ name: "clubId" }) club!: Team | null;
  @UpdateDateColumn() updatedAt!: Date;
}

eachBackend("dirty tracking", (lab) => {
  test.each(columnKinds(lab.kind))("tells the truth for %s", async (_name, column, stored, respell, edit) => {
    const columns = { id: { type: "int", primary: true }, note: { type: "varchar", default: "" }, value: column };
    const Thing = new EntitySchema<any>({ name: "Thing", columns } as any);
    const seen: string[][] = [];
    const spy = rule("spy", (_thing, change) => {
      if (!change.isNew) seen.push([...change.dirtyFields]);
    });
    const models = [
      ModelStateGraph.for(Thing)
        .addModelRules(spy)
        .addRules(
          "value",
          rule("none", () => false),
        ),
    ];
    const things = (await lab.open([Thing], { models })).dataSource.getRepository(Thing);
    await things.insert({ id: 1, value: stored() });
    const load = () => things.createQueryBuilder("t").addSelect("t.value").getOneOrFail();

    const same = await load();
    expect(isDirty(same)).toBe(false);
    same.value = respell(same.value);
    expect(isDirty(same, "value")).toBe(false);
    await things.save(Object.assign(same, { note: "one" }));
    await things.save({ id: 1, note: "two", value: stored() });
    expect(seen).toEqual([["note"], ["note"]]);

    const [edited, stale] = [await load(), await load()];
    edited.value = edit(edited.value);
    expect(isDirty(edited, "value")).toBe(true);
    await things.save(edited);
    expect(seen.at(-1)).toEqual(["value"]);
    expect(isDirty(edited)).toBe(false);

    // A stale copy must not undo the edit, and the edited copy must not conflict with its own write.
    await things.save(Object.assign(stale, { note: "three" }));
    expect(seen.at(-1)).toEqual(["note"]);
    await things.save(Object.assign(edited, { value: stored() }));
    expect(seen.at(-1)).toEqual(["value"]);
  });

  describe("of an entity with relations", () => {
    const setUp = async () => {
      const seen: any[] = [];
      const spy = rule("spy", (person, change) => void seen.push({ person, dirty: change.dirtyFields }));
      const pass = rule("none", () => false);
      const model = ModelStateGraph.for(Person)
        .addModelRules(spy)
        .addRules("team", pass)
        .addRules("club", pass)
        .addRules("name", pass);
      const db = await lab.open([Person, Team], { models: [model] });
      await db.sql("INSERT INTO teams (id) VALUES (1), (2)");
      await db.sql(
        `INSERT INTO people (name, bio, password, "addressZip", "addressCity", "teamId", "clubId") VALUES ('Ada', 'text', 'pw', '1', 'Ulm', 1, 1)`,
      );
      const people = db.dataSource.getRepository(Person);
      const load = (options = {}) => people.findOneOrFail({ where: { id: 1 }, ...options });
      return { ...db, people, load, seen, last: () => seen.at(-1) };
    };

    test.each([[{ id: "1" }], [1], [{ id: 1 }]])("a relation given as %j is not dirty", async (team: any) => {
      const { people, load, last } = await setUp();
      for (const person of [await load(), await load({ relations: { team: true } })]) {
        Object.assign(person, { team, bio: `${person.bio}!` });
        expect(isDirty(person, "team")).toBe(false);
        await people.save(person);
        expect(last().dirty).toEqual(["bio"]);
      }
    });

    test("a relation is dirty when it is replaced or cleared, and has its key as the original", async () => {
      const { people, load, last } = await setUp();
      const person = await load();
      person.team = { id: 2 };
      expect([isDirty(person, "team"), getOriginal(person, "team")]).toEqual([true, { id: 1 }]);
      await people.save(person);
      await people.save(Object.assign(person, { team: null }));
      expect(last()).toMatchObject({ dirty: ["team"], person: { team: null } });
    });

    test("a relation and its own key column are one value", async () => {
      const { people, load, last, column } = await setUp();
      const person = await load();
      await people.save(Object.assign(person, { clubId: 2 }));
      expect(last()).toMatchObject({ dirty: ["clubId", "club"], person: { club: { id: 2 } } });
      await people.save(Object.assign(person, { club: null }));
      expect(await column(`SELECT "clubId" FROM people`)).toEqual([null]);
      expect(isDirty(person)).toBe(false);
    });

    test("a stale relation is not undone, and conflicts if it was set", async () => {
      const { people, load, sql, column } = await setUp();
      const [untouched, touched] = [await load({ relations: { team: true, club: true } }), await load()];
      await sql(`UPDATE people SET "teamId" = 2, "clubId" = 2`);
      await people.save(Object.assign(untouched, { bio: "new" }));
      await expect(people.save(Object.assign(touched, { team: null }))).rejects.toThrow(WriteConflictError);
      expect(await column(`SELECT "teamId" + "clubId" FROM people`)).toEqual([
        expect.toSatisfy((sum) => Number(sum) === 4),
      ]);
    });

    test("embedded paths are fields, and so is the embedded object", async () => {
      const { people, load, last } = await setUp();
      const person = await load();
      person.address.zip = "2";
      expect([isDirty(person, "address"), isDirty(person, "address.zip"), isDirty(person, "address.city")]).toEqual([
        true,
        true,
        false,
      ]);
      expect(getOriginal(person, "address")).toEqual({ zip: "1", city: "Ulm" });
      await people.save(person);
      expect(last().dirty).toEqual(["address.zip"]);
    });

    test("rules see the whole row of a partial save, and the result shows no false null", async () => {
      const { people, last } = await setUp();
      const saved: any = await people.save({ id: 1, name: "Grace", bio: undefined });
      expect(last().person).toBeInstanceOf(Person);
      expect(last()).toMatchObject({
        dirty: ["name"],
        person: { bio: "text", password: "pw", team: { id: 1 }, address: { city: "Ulm" } },
      });
      expect(saved).toMatchObject({ bio: "text", clubId: 1 });
      expect(saved.password).toBeUndefined();
    });

    test("a partial select neither writes nor trusts a property's initial value", async () => {
      const { people, load, last, column } = await setUp();
      const [one, other] = [
        await load({ select: { id: true, bio: true } }),
        await load({ select: { id: true, bio: true } }),
      ];
      expect([one.name, isDirty(one), getOriginal(one, "name")]).toEqual(["nobody", false, undefined]);
      await people.save(Object.assign(one, { bio: "new" }));
      expect([last().dirty, await column("SELECT name FROM people")]).toEqual([["bio"], ["Ada"]]);
      await people.save(Object.assign(other, { name: "Grace" }));
      expect(await column("SELECT name FROM people")).toEqual(["Grace"]);
    });

    test("reload() renews the snapshot", async () => {
      const { load, sql } = await setUp();
      const person = await load();
      await sql("UPDATE people SET name = 'Grace'");
      await person.reload();
      expect([isDirty(person), getOriginal(person, "name")]).toEqual([false, "Grace"]);
      await Object.assign(person, { name: "Ada" }).save();
      expect(await sql("SELECT name FROM people")).toEqual([{ name: "Ada" }]);
    });

    test("a spread copy has no snapshot, so all that it holds counts as set", async () => {
      const { people, load, sql, last } = await setUp();
      const copy = Object.fromEntries(Object.entries(await load()));
      await sql("UPDATE people SET name = 'Grace'");
      expect(isDirty(copy)).toBe(true);
      await people.save(copy);
      expect(last().dirty).toContain("name");
    });

    test("an entity that is loaded without listeners has a snapshot too", async () => {
      const { people } = await setUp();
      expect(isDirty(await people.createQueryBuilder().callListeners(false).getOneOrFail())).toBe(false);
    });

    test("a rollback undoes snapshots and keys, so that a retry stores the change", async () => {
      const { dataSource, people, load, column } = await setUp();
      const [old, added] = [Object.assign(await load(), { name: "Grace" }), people.create({ name: "Joan" })];
      const attempt = dataSource.transaction(async (manager) => {
        await manager.transaction((inner) => inner.save([old, added]));
        expect(isDirty(old)).toBe(false);
        throw new Error("again");
      });
      await expect(attempt).rejects.toThrow("again");
      expect([isDirty(old, "name"), added.id]).toEqual([true, undefined]);
      await people.save([old, added]);
      expect(await column("SELECT name FROM people ORDER BY id")).toEqual(["Grace", "Joan"]);
    });

    test("an entity is new again once it is removed", async () => {
      const { people, load } = await setUp();
      expect(getOriginal(await people.remove(await load()), "name")).toBeUndefined();
    });
  });

  test("what a load listener makes of a column is not an edit", async () => {
    @Entity("labels")
    class Label {
      @PrimaryGeneratedColumn() id!: number;
      @Column("varchar") text!: string;
      length = 0;
      @AfterLoad() async tidy() {
        await Promise.resolve();
        this.text = this.text.trim();
        this.length = this.text.length;
      }
    }
    const models = [
      ModelStateGraph.for(Label).addRules(
        "text",
        rule("shorter", (label) => label.text.length < label.length),
      ),
    ];
    const { manager, sql } = await lab.open([Label], { models });
    await sql("INSERT INTO labels (text) VALUES (' abc ')");
    const label = await manager.findOneByOrFail(Label, { id: 1 });
    expect(isDirty(label)).toBe(false);
    expect(await refusedCodes(manager.update(Label, 1, { text: "a" }))).toEqual(["shorter"]);
    await manager.save(Object.assign(label, { text: "abcd" }));
    expect(await sql("SELECT text FROM labels")).toEqual([{ text: "abcd" }]);
  });

  test("rules also judge what the database makes of a value", async () => {
    const columns = {
      id: { type: "int", primary: true },
      price: { type: "decimal", precision: 8, scale: 2 },
      active: { type: Boolean },
    };
    const Thing = new EntitySchema<any>({ name: "Thing", columns } as any);
    const model = ModelStateGraph.for(Thing)
      .addRules(
        "price",
        rule("positive", ({ price }) => typeof price !== "number" || price <= 0),
      )
      .addRules(
        "active",
        rule("inactive", ({ active }) => !active),
      );
    const things = (await lab.open([Thing], { models: [model] })).dataSource.getRepository(Thing);
    const thing = await things.save({ id: 1, price: 1.239, active: true });
    expect(await refusedCodes(things.update(1, { active: "yes" }))).toEqual(["inactive"]);
    await things.save(Object.assign(thing, { price: 2 }));
    // SQLite rounds nothing.
    if (lab.kind === "sqlite") return;
    expect(await refusedCodes(things.save(Object.assign(thing, { price: 0.001 })))).toEqual(["positive"]);
    expect(await refusedCodes(things.insert({ id: 2, price: 0.001, active: true }))).toEqual(["positive"]);
  });
});
