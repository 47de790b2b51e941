import fc from "fast-check";
import { BusinessRuleViolationError, defineTransitions, getOriginal, withContext } from "model-state-graph";
import { END, START, StateGraph } from "model-state-graph/flows";
import { checkRule, coveringPaths } from "model-state-graph/testing";
import { describe, expect, test, vi } from "vitest";
import { z } from "zod";
import { rule } from "../support/outcomes";
import { orderStatus } from "../support/shop";

class Product {
  quantity = 0;
  limit = 10;
  get ceiling() {
    return getOriginal(this as Product, "quantity")! + this.limit;
  }
}

class DailyLimit {
  readonly #code = "daily_limit";
  supports(product, change) {
    return !change.isNew && product.quantity > change.getOriginal("quantity");
  }
  validate(product, change) {
    if (product.quantity - change.getOriginal("quantity") <= product.limit) return;
    throw new BusinessRuleViolationError("Over the limit", { code: this.#code, params: { limit: product.limit } });
  }
}

const [skipped, passed] = [false, true].map((ran) => ({ ran, violations: [] }));
const before = Object.freeze({ quantity: 5, limit: 10 });

describe("checkRule", () => {
  test("tells a refusal, a pass and a rule that did not apply apart", async () => {
    expect(await checkRule(DailyLimit, { before, after: { quantity: 16 }, field: "quantity" })).toEqual({
      ran: true,
      violations: [
        {
          field: "quantity",
          path: ["quantity"],
          code: "daily_limit",
          message: "Over the limit",
          params: { limit: 10 },
          rule: "DailyLimit",
        },
      ],
    });
    expect(await checkRule(new DailyLimit(), { before, after: { quantity: 15 } })).toEqual(passed);
    expect(await checkRule(DailyLimit, { before, after: { quantity: 1 } })).toEqual(skipped);
    expect(await checkRule(DailyLimit, { after: { quantity: 99 } })).toEqual(skipped);
  });

  test("runs a rule only when a write would", async () => {
    const always = rule("no", () => true);
    const ran = async (given, write) => (await checkRule(given, write)).ran;
    expect(await ran(always, { before, after: { limit: 1 }, field: "quantity" })).toBe(false);
    expect(await ran(always, { before, after: { limit: 1 } })).toBe(true);
    expect(await ran(always, { before, after: { ...before, limit: undefined } })).toBe(false);
    expect(await ran(always, { before, after: {}, event: "renew", field: "quantity" })).toBe(true);
    expect(await ran(always, { before })).toBe(false);
    expect(await ran({ ...always, on: ["delete"] }, { before })).toBe(true);
    expect(await ran({ ...always, on: ["delete"] }, { before, field: "quantity" })).toBe(false);
  });

  test("gives the rule its change, its context and an instance of the model's class", async () => {
    const validate = vi.fn((product, change) => ({ ...change, ceiling: product.ceiling, manager: change.manager }));
    const [manager, actor]: any[] = [{}, { id: "ann" }];
    const write = { before: Object.assign(new Product(), before), after: { quantity: 6 }, event: "restock", manager };
    await withContext({ tenant: 1 }, () => checkRule({ validate }, { ...write, context: { actor } }));
    expect(validate.mock.results[0]!.value).toMatchObject({
      ...{ operation: "update", dirtyFields: ["quantity"], event: "restock" },
      ...{ context: { actor, tenant: 1 }, ceiling: 15, manager },
    });
    expect(write.before.quantity).toBe(5);
  });

  test("takes schemas, rule sets and a container", async () => {
    const { ran, violations } = await checkRule(z.string().min(5), { after: { to: { zip: "1" } }, field: "to.zip" });
    expect([ran, violations]).toMatchObject([true, [{ path: ["to", "zip"], code: "too_small", rule: "zod" }]]);
    class Quantities {
      constructor(readonly rules: any[]) {}
      getField() {
        return "quantity";
      }
      getRules() {
        return this.rules;
      }
    }
    const container = { get: (type) => new type([DailyLimit]) };
    const check = (after) => checkRule<any>(Quantities, { before, after, container });
    expect((await check({ quantity: 99 })).violations).toMatchObject([{ field: "quantity", rule: "DailyLimit" }]);
    expect([await check({ quantity: 1 }), await check({ limit: 1 })]).toEqual([skipped, skipped]);
  });

  test.each<[any, any, string]>([
    [{ validate: () => false }, { after: {} }, "returned false"],
    [{ validate: () => Promise.reject(new Error("A bug")) }, { after: {} }, "A bug"],
    [undefined, { after: {} }, "is not a rule"],
    [DailyLimit, {}, "needs `before`, `after` or both"],
    [DailyLimit, undefined, "Expected an object"],
    [DailyLimit, { before, after: null }, "`after` must be an object"],
    [DailyLimit, { before, afer: {} }, "Did you mean 'after'?"],
    [DailyLimit, { after: {}, context: { user: 1 } }, "Unknown option 'user'"],
    [DailyLimit, { before, after: { quantity: 99 }, field: "quantty" }, "Did you mean 'quantity'?"],
  ])("rejects rather than passes: %#", async (given, write, message) => {
    await expect(checkRule(given, write)).rejects.toThrow(message);
  });
});

describe("coveringPaths", () => {
  const edgesOf = (paths) => new Set(paths.flatMap((path) => path.slice(1).map((to, at) => `${path[at]}>${to}`)));

  test("covers a status graph from its initial state", () => {
    expect(coveringPaths(orderStatus)).toEqual([
      ["pending", "paid", "shipped"],
      ["pending", "cancelled"],
      ["pending", "paid", "cancelled"],
    ]);
  });

  test("takes exactly the edges of any graph, from an initial state wherever one leads there", () => {
    const lists = fc.array(fc.uniqueArray(fc.nat(7), { maxLength: 3 }), { minLength: 8, maxLength: 8 });
    const property = fc.property(lists, (targets) => {
      const graph = defineTransitions<number>({ initial: [0, 1], transitions: Object.fromEntries(targets.entries()) });
      const paths = coveringPaths(graph);
      const edges = targets.flatMap((list, from) => list.map((to) => [from, to] as const));
      expect(edgesOf(paths)).toEqual(edgesOf(edges));
      const reachable = edges.filter(([from]) => graph.shortestPath(0, from) ?? graph.shortestPath(1, from));
      expect(edgesOf(paths.filter(([start]) => start! < 2))).toEqual(edgesOf(reachable));
    });
    fc.assert(property, { seed: 8, numRuns: 300 });
  });

  test("leads each of a flow's paths to its end", () => {
    const flow = new StateGraph({ n: {} })
      .addNode({ draft: () => ({}), review: () => ({}) })
      .addEdge(START, "draft")
      .addEdge("draft", "review")
      .addConditionalEdges("review", () => END, [END, "draft"])
      .compile();
    expect(coveringPaths(flow)).toEqual([
      [START, "draft", "review", END],
      [START, "draft", "review", "draft", "review", END],
    ]);
  });

  test("has no path for a graph with no edge, and refuses what is no graph", () => {
    expect(coveringPaths(defineTransitions({ initial: "only", transitions: { only: [] } }))).toEqual([]);
    expect(() => coveringPaths({ a: ["b"] } as any)).toThrow("Expected a status graph or a compiled flow");
  });
});
