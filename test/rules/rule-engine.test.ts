import { IsEmail, Min, ValidateNested } from "class-validator";
import {
  BusinessRuleViolationError,
  classValidatorRule,
  defineTransitions,
  DuplicateFieldError,
  getOriginal,
  InvalidGraphError,
  InvalidRuleError,
  isDirty,
  ModelStateGraph,
  Rules,
  RuleSets,
  Transitions,
  withContext,
} from "model-state-graph";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { failure, rule, times } from "../support/outcomes";

const always = (code: string) => rule(code, () => true);
const setOf = (field: string, rules: unknown[], more = {}) =>
  ({ getField: () => field, getRules: () => rules, ...more }) as any;
const model = (options?) => ModelStateGraph.for<any>("Thing", options);
const codes = async (graph, entity, options?) =>
  (await graph.validate(entity, options)).violations.map(({ code }) => code);
const status = defineTransitions({
  initial: ["draft", "live"],
  transitions: { draft: ["live"], live: ["draft", "gone"], gone: [] },
});

describe("rules", () => {
  test("a violation is plain data", async () => {
    class DailyLimit {
      validate() {
        throw new BusinessRuleViolationError("Over the limit", { code: "daily_limit", params: { limit: 5 } });
      }
    }
    const blaming = {
      validate: () => Promise.reject(new BusinessRuleViolationError("Wrong", { field: "address.zip" })),
    };
    const graph = model().addRules("quantity", DailyLimit).addModelRules(blaming, always("whole"));
    expect(await graph.validate({ quantity: 1 })).toStrictEqual({
      valid: false,
      violations: [
        {
          field: "quantity",
          path: ["quantity"],
          code: "daily_limit",
          message: "Over the limit",
          params: { limit: 5 },
          rule: "DailyLimit",
        },
        {
          field: "address.zip",
          path: ["address", "zip"],
          code: "business_rule_violation",
          message: "Wrong",
          params: {},
          rule: "anonymous",
        },
        { field: null, path: [], code: "whole", message: "Breaks whole", params: {}, rule: "whole" },
      ],
    });
    expect(await graph.getViolations({ quantity: 1 }, { stopAtFirst: true })).toEqual(["Over the limit"]);
    expect([await graph.isValid({}), await model().isValid({})]).toEqual([false, true]);
  });

  test("field rules run when their field is dirty", async () => {
    const graph = model().addRules("a", always("a")).addRules("address.zip", always("zip"));
    const original = { a: [1], address: { zip: "1", city: "x" } };
    expect(await codes(graph, { a: [1], address: { zip: "1", city: "y" } }, { original })).toEqual([]);
    expect(await codes(graph, { a: [2], address: { zip: "2" } }, { original })).toEqual(["a", "zip"]);
    expect([await codes(graph, { a: undefined }), await codes(graph, { a: null })]).toEqual([[], ["a"]]);
  });

  test("a value that keeps its data out of sight is dirty when its text changes", async () => {
    const graph = model().addRules("a", always("a"));
    const change = (old, a) => codes(graph, { a }, { original: { a: old } });
    expect(await change(new URL("file:///a"), new URL("file:///b"))).toEqual(["a"]);
    expect(await change(new URL("file:///a"), new URL("file:///a"))).toEqual([]);
    expect([await change(/a/, /b/), await change({}, Object.create(null))]).toEqual([["a"], []]);
  });

  test("a rule that blames an item of a list gets its index as a number", async () => {
    const blaming = { validate: () => Promise.reject(new BusinessRuleViolationError("No", { field: "lines.2.sku" })) };
    expect((await model().addModelRules(blaming).validate({})).violations[0]!.path).toEqual(["lines", 2, "sku"]);
  });

  test("a rule set's supports alone decides, and getRules is asked every time", async () => {
    let asked = 0;
    const set = {
      getField: () => "a",
      supports: async (thing) => thing.on,
      getRules: () => [always(`call${++asked}`)],
    };
    const graph = model()
      .addFieldRuleSet(set)
      .addFieldRuleSet(setOf("b", [always("b"), { ...always("never"), supports: async () => false }]));
    expect(await codes(graph, { a: 1, b: 1, on: true }, { original: { a: 1, b: 1 } })).toEqual(["call1"]);
    expect(await codes(graph, { a: 2, b: 2, on: false }, { original: { a: 1, b: 1 } })).toEqual(["b"]);
    expect(await codes(graph, { on: true })).toEqual(["call2"]);
  });

  test("a change tells what happens", async () => {
    const seen: any[] = [];
    const graph = model().addModelRules(rule("spy", (_thing, change) => void seen.push(change)));
    await graph.validate({ a: 2, b: 1 }, { original: { a: 1, b: 1 } });
    await graph.validate({ a: 2 });
    expect(seen[0]).toMatchObject({
      operation: "update",
      isNew: false,
      dirtyFields: ["a"],
      context: {},
      manager: undefined,
    });
    expect([seen[0].isDirty(), seen[0].isDirty("b"), seen[0].getOriginal("a")]).toEqual([true, false, 1]);
    expect([seen[1].operation, seen[1].isNew, seen[1].getOriginal("a")]).toEqual(["insert", true, undefined]);
    expect([isDirty({ a: 1 }, "a"), getOriginal({ a: 1 }, "a")]).toEqual([true, undefined]);
  });

  test("`on` chooses the operations", async () => {
    const graph = model().addModelRules(
      ...["insert", "update", "delete"].map((name) => rule(name, () => true, { on: [name] })),
    );
    expect([await codes(graph, {}), await codes(graph, {}, { original: {} })]).toEqual([["insert"], ["update"]]);
  });

  test("rules on edges run on their edges, and on a start in their target", async () => {
    const rules = [
      { to: "live", rule: always("in") },
      { from: "live", rule: always("out") },
      { from: "live", to: ["gone"], rule: always("both") },
    ];
    const graph = model().addTransitions("status", status, { rules } as any);
    const move = (from, to) => codes(graph, { status: to }, from ? { original: { status: from } } : {});
    expect(
      await Promise.all([move("draft", "live"), move("live", "draft"), move("live", "gone"), move("live", "live")]),
    ).toEqual([["in"], ["out"], ["out", "both"], []]);
    expect(
      await Promise.all([move(null, "live"), move(null, "gone"), move("gone", "live"), move("old", "live")]),
    ).toEqual([["in"], ["invalid_initial_state"], ["invalid_transition"], ["unknown_state"]]);
  });

  test("classes are built by the container", async () => {
    class Needy {
      constructor(readonly limit: number) {}
      validate(thing) {
        if (thing.a > this.limit) throw new BusinessRuleViolationError("Too much", { code: "limit" });
      }
    }
    const graph = model({ container: { get: () => new Needy(5) } }).addRules("a", Needy);
    expect([await codes(graph, { a: 5 }), await codes(graph, { a: 6 })]).toEqual([[], ["limit"]]);
    expect(await codes(graph, { a: 6 }, { container: { get: () => new Needy(9) } })).toEqual([]);
    await expect(graph.validate({}, { container: { get: () => undefined } })).rejects.toThrow(
      "The container gave nothing for Needy",
    );
  });

  test("each of 50 interleaved callers keeps its context, and an inner one adds to it", async () => {
    const graph = model().addModelRules(
      rule(
        "other",
        async (thing, { context }) => (
          await Promise.resolve(),
          context.actor.id !== thing.id || context.metadata.a + context.metadata.b !== 3
        ),
      ),
    );
    const validate = (id) =>
      withContext({ actor: { id }, metadata: { a: 1 } }, () =>
        withContext({ metadata: { b: 2 } }, () => graph.isValid({ id })),
      );
    expect(await Promise.all(times(50, validate))).toEqual(times(50, () => true));
    expect(() => withContext({ user: 1 } as never, () => 1)).toThrow("Unknown option 'user'");
  });

  test("any other error passes as it is, and a returned false is a mistake", async () => {
    const broken = new TypeError("bug");
    expect(
      await failure(
        model()
          .addModelRules({ validate: () => Promise.reject(broken) })
          .validate({}),
      ),
    ).toBe(broken);
    const error = await failure(
      model()
        .addRules("a", { name: "Lazy", validate: async () => false })
        .validate({ a: 1 }),
    );
    expect(error).toBeInstanceOf(InvalidRuleError);
    expect(error.message).toContain("Thing.a: Lazy returned false");
  });
});

describe("other libraries' rules", () => {
  test("a Standard Schema gives one violation for each issue, without the value", async () => {
    const lines = z.array(z.object({ quantity: z.number().min(1) }));
    const graph = model()
      .addRules("lines", lines)
      .addModelRules(z.object({ name: z.string().refine(async (name) => name !== "secret", "Taken") }));
    const { violations } = await graph.validate({ name: "secret", lines: [{ quantity: 1 }, { quantity: 0 }] });
    expect(violations).toMatchObject([
      { field: "lines", path: ["lines", 1, "quantity"], code: "too_small", params: { minimum: 1 }, rule: "zod" },
      { field: "name", path: ["name"], code: "custom", message: "Taken" },
    ]);
    expect(JSON.stringify(violations)).not.toContain("secret");
  });

  test("a schema may find any number of issues", async () => {
    const issues = times(150_000, () => ({ message: "No" }));
    const schema = { "~standard": { version: 1, vendor: "many", validate: () => ({ issues }) } } as const;
    expect((await model().addModelRules(schema).getViolations({})).length).toBe(issues.length);
  });

  test("class-validator's decorators run on dirty fields only", async () => {
    class Home {
      @Min(1) floor = 0;
    }
    @Rules(classValidatorRule())
    class User {
      @IsEmail() email = "wrong";
      @Min(18) age = 3;
      @ValidateNested() homes = [new Home()];
    }
    const { violations } = await ModelStateGraph.for(User).validate(new User(), {
      original: { email: "wrong", age: 20 },
    });
    expect(violations).toMatchObject([
      { field: "age", path: ["age"], code: "min", rule: "class-validator" },
      { field: "homes", path: ["homes", 0, "floor"], code: "min" },
    ]);
    expect(() => classValidatorRule({ group: ["a"] } as never)).toThrow("Did you mean 'groups'?");
  });
});

describe("decorators", () => {
  @RuleSets(setOf("b", [always("set")]))
  @Rules(always("model"))
  class Parent {
    @Rules(always("a1"), always("a2")) @Rules(always("a3")) a = 1;
    b = 1;
    @Transitions(status, { rules: [{ to: "live", rule: always("edge") }] }) status = "live";
  }
  class Child extends Parent {
    @Rules(always("child")) c = 1;
    @Transitions(defineTransitions({ initial: ["live", "gone"], transitions: { live: [], gone: [] } }))
    declare status: string;
  }

  test("run in the order of the source text, and the builder adds to them", async () => {
    const graph = ModelStateGraph.for(Parent).addRules("a", always("built"));
    expect(await codes(graph, new Parent())).toEqual(["set", "model", "a1", "a2", "a3", "edge", "built"]);
    expect(await codes(ModelStateGraph.for(Parent), new Parent())).not.toContain("built");
  });

  test("a subclass inherits the rules, and may replace the graph", async () => {
    expect(await codes(ModelStateGraph.for(Child), new Child())).toEqual([
      "set",
      "model",
      "a1",
      "a2",
      "a3",
      "edge",
      "child",
    ]);
    const gone = (type) => codes(ModelStateGraph.for(type), { status: "gone" });
    expect([await gone(Parent), await gone(Child)]).toEqual([["model", "invalid_initial_state"], ["model"]]);
  });

  test("wrong definitions fail as soon as they can be known", async () => {
    expect(() => ModelStateGraph.for(Parent).addFieldRuleSet(setOf("b", []))).toThrow(DuplicateFieldError);
    expect(() => ModelStateGraph.for(Parent).addTransitions("status", status)).toThrow(
      "Parent.status has two status graphs",
    );
    expect(() => model().addTransitions("status", {} as never)).toThrow(InvalidGraphError);
    const rules = [{ to: "liv", rule: always("x") }, { from: "gone", rule: always("x") }, { rule: always("x") }];
    expect(() => model().addTransitions("status", status, { rules } as any)).toThrow(
      /3 faults.*Did you mean 'live'.*lies on no edge.*needs `from`/s,
    );
    expect(() => RuleSets()(Parent.prototype as never)).toThrow("@RuleSets belongs on a class");
    const wrong = model().addRules(
      "a",
      undefined as never,
      (() => true) as never,
      rule("x", () => true, { on: ["delet"] }),
    );
    expect((await failure(wrong.validate({}))).faults).toEqual([
      expect.stringContaining("circular import"),
      expect.stringContaining("needs validate()"),
      expect.stringContaining("Did you mean 'delete'"),
    ]);
    await expect(model().validate(null)).rejects.toThrow("Expected one entity");
    await expect(model().validate({}, { original: [{}] })).rejects.toThrow("`original` must be an object");
    await expect(model().validate({}, { context: { user: 1 } as never })).rejects.toThrow("Unknown option 'user'");
  });
});
