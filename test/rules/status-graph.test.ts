import { defineTransitions, InvalidGraphError, InvalidTransitionError, ModelStateGraphError } from "model-state-graph";
import { describe, expect, test } from "vitest";

const graph = defineTransitions({
  initial: "draft",
  transitions: {
    draft: ["pending", "cancelled"],
    pending: ["pending", "shipped", "cancelled"],
    shipped: [],
    cancelled: [],
    legacy: ["draft"],
  },
  events: { cancel: { from: "*", to: "cancelled" }, submit: { from: "draft", to: "pending" } },
  aliases: { PENDING: "pending" },
});

function faultsOf(definition: unknown) {
  try {
    defineTransitions(definition as never);
  } catch (error) {
    expect(error).toBeInstanceOf(InvalidGraphError);
    return (error as InvalidGraphError).faults;
  }
  return [];
}

describe("a status graph", () => {
  test("answers questions about its states", () => {
    expect(graph.states).toEqual(["draft", "pending", "shipped", "cancelled", "legacy"]);
    expect(graph.neighbors("draft")).toEqual(["pending", "cancelled"]);
    expect([graph.canTransition("pending", "pending"), graph.canTransition("draft", "draft")]).toEqual([true, false]);
    expect([graph.isTerminal("shipped"), graph.isTerminal("pending"), graph.isTerminal("toString" as never)]).toEqual([
      true,
      false,
      false,
    ]);
    expect(graph.shortestPath("legacy", "shipped")).toEqual(["legacy", "draft", "pending", "shipped"]);
    expect([graph.shortestPath("draft", "draft"), graph.shortestPath("shipped", "draft")]).toEqual([
      ["draft"],
      undefined,
    ]);
    expect(graph.events[0]).toEqual({ name: "cancel", from: ["draft", "pending"], to: "cancelled" });
    expect(graph.canTransition("PENDING" as never, "shipped")).toBe(true);
  });

  test("assert throws an error that carries its facts", () => {
    expect(() => graph.assert("draft", "pending")).not.toThrow();
    const error = (() => {
      try {
        return graph.assert("draft", "shipped");
      } catch (thrown) {
        return thrown;
      }
    })();
    expect(error).toBeInstanceOf(InvalidTransitionError);
    expect(error).toBeInstanceOf(ModelStateGraphError);
    expect(error).toMatchObject({
      name: "InvalidTransitionError",
      code: "invalid_transition",
      message: "Cannot transition from 'draft' to 'shipped'. Allowed transitions: pending, cancelled",
      allowed: ["pending", "cancelled"],
    });
    expect(() => graph.assert("shipped", "\u001b[2J\n" as never)).toThrow(
      "to '\\u001b[2J\\u000a'. Allowed transitions: none",
    );
  });

  test("reads no more of a wrong value than its message shows", () => {
    const shown = (value) => /names (.*), which/.exec(faultsOf({ initial: [value], transitions: { a: [] } })[0])![1];
    class Source {
      options = { password: "secret" };
      sql = "x".repeat(300);
    }
    const cycle: unknown[] = [];
    cycle.push(cycle, cycle);
    expect(shown({ id: 1n, at: new Date(0), key: Buffer.from("hi") })).toBe(
      '{"id":"1","at":"1970-01-01T00:00:00.000Z","key":0x6869}',
    );
    expect([shown(new Source()), shown([new Source()])]).toEqual(["an instance of Source", "[an instance of Source]"]);
    expect([shown(cycle).length, shown(Object.assign([], { length: 2 ** 31 })).length]).toEqual([201, 201]);
  });

  test("keeps numbers as numbers, and does not change with its definition", () => {
    const transitions = { 0: [1], 1: [] as (0 | 1 | 2)[], 2: [] as (0 | 1 | 2)[] } as Record<0 | 1 | 2, (0 | 1 | 2)[]>;
    const numeric = defineTransitions({ initial: [0, 1], transitions });
    transitions[1].push(2);
    expect([numeric.states, numeric.initial, numeric.neighbors(1)]).toEqual([[0, 1, 2], [0, 1], []]);
  });

  test("draws itself, with names as text", () => {
    const odd = defineTransitions({
      initial: 'a"]',
      transitions: { 'a"]': ["end"], end: [] },
      events: { "<b>": { from: "*", to: "end" } },
    });
    expect(odd.toMermaid()).toBe('flowchart TD\n  n0(["a#34;#93;"])\n  n1[["end"]]\n  n0 -->|"#60;b#62;"| n1');
    expect(odd.toDot()).toContain(
      'n0 [label="a\\"]", style=rounded];\n  n1 [label="end", peripheries=2];\n  n0 -> n1 [label="<b>"];',
    );
  });

  test("a wrong definition fails with all its faults", () => {
    const faults = faultsOf({
      initial: "drat",
      transitions: { draft: ["shiped"], shipped: "none", "": [] },
      events: { back: { from: "shipped", to: "draft" }, start: { from: "*", to: "draft" }, half: { to: "draft" } },
      aliases: { draft: "shipped", OLD: "gone" },
      evnts: {},
    });
    expect(faults).toEqual([
      "Unknown option 'evnts'. Did you mean 'events'?",
      "A state cannot be the empty string.",
      "`initial` names 'drat', which is not a key of `transitions`. Did you mean 'draft'?",
      "'draft' leads to 'shiped', which is not a key of `transitions`. Did you mean 'shipped'?",
      "The transitions of 'shipped' must be a list, not 'none'.",
      "Event 'back' goes from 'shipped' to 'draft', which is not in `transitions`.",
      "Event 'start' has no edge into 'draft'.",
      "Event 'half' needs `from` and `to`.",
      "Alias 'draft' shadows the state of that name.",
      "Alias 'OLD' points at 'gone', which is not a key of `transitions`.",
    ]);
  });

  test.each([
    [undefined],
    [{}],
    [{ transitions: {} }],
    [{ transitions: { a: [] } }],
    [{ initial: [], transitions: { a: [] } }],
    [{ initial: "a", transitions: { a: ["toString"] } }],
    [{ initial: "a", transitions: { a: ["a"] }, events: { again: { from: "a", to: "a", guard: "isOwner" } } }],
  ])("%j is refused", (definition) => expect(faultsOf(definition)).toHaveLength(1));
});
