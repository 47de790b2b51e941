import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { Decision, defineFlow } from "model-state-graph/threads";
import { expect, test } from "vitest";
import { review } from "./fixtures";

test("defineFlow lists all faults at once", () => {
  const nodes = { reveiw: () => new Decision(), REVIEW: () => new Decision(), draft: undefined };
  expect(() => defineFlow({ name: "", graph: review, nodes, subjcet: {} } as any)).toThrow(
    expect.objectContaining({
      name: "InvalidGraphError",
      faults: [
        "Unknown option 'subjcet'. Did you mean 'subject'?",
        "`name` must be a string of 1 to 160 characters, not ''.",
        "The node 'reveiw' is for no state. Did you mean 'review'?",
        "The node 'REVIEW' is named by an alias. Use 'review'.",
        "The node 'draft' must be a function, or a class or object with handle(), not undefined.",
      ],
    }),
  );
  expect(() => defineFlow({ name: "a", graph: {}, nodes: {} } as any)).toThrow("what defineTransitions gives");
  const retryPolicy = { maxAttempts: 0 };
  expect(() => defineFlow({ name: "a", graph: review, nodes: { draft: () => new Decision() }, retryPolicy })).toThrow(
    "maxAttempts",
  );
});

test("a Decision refuses metadata, events and fields of the wrong kind", () => {
  expect(() => new Decision("a", "text" as any)).toThrow("`metadata` must be an object");
  expect(() => new Decision("a", {}, "text" as any)).toThrow("`events` must be a list");
  expect(() => new Decision("a").set(null as any)).toThrow("`fields` must be an object");
});

test("flows are typed by their graph and subject, and the example compiles", async () => {
  const { stdout } = await promisify(execFile)("node_modules/.bin/tsc", ["-p", "test/threads/types"]).catch(
    (failure) => failure,
  );
  expect(stdout).toBe("");
});
