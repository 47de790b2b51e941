import fc from "fast-check";
import { defineTransitions, ModelStateGraph } from "model-state-graph";
import { EntitySchema } from "typeorm";
import { expect, test } from "vitest";
import { eachBackend } from "../support/each-backend";

const name = fc.oneof(
  fc.constantFrom("open", "Open", "open ", "it's", "a\\b", "__proto__", "7", "ü:x", "?", "$1"),
  fc.string({ minLength: 1 }),
);
const graphs = fc
  .uniqueArray(name, { minLength: 2, maxLength: 6 })
  .chain((states) => fc.tuple(...states.map((from) => fc.subarray(states).map((targets) => [from, targets] as const))));

eachBackend("random graphs", (lab) => {
  test("save() and update() accept a pair of states exactly when it is an edge", async () => {
    const Thing = new EntitySchema<any>({
      name: "Thing",
      tableName: "things",
      columns: { id: { type: "int", primary: true }, state: { type: "varchar" } },
    });
    const property = fc.asyncProperty(graphs, async (edges) => {
      const graph = defineTransitions({ initial: edges[0]![0], transitions: Object.fromEntries(edges) });
      const { manager, sql, column } = await lab.open([Thing], {
        models: [ModelStateGraph.for(Thing).addTransitions("state", graph)],
      });
      const writes = [
        (id, state) => manager.save(Thing, { id, state }),
        (id, state) => manager.update(Thing, id, { state }),
      ];
      const expected: string[] = [];
      for (const [from, targets] of edges) {
        for (const [to] of edges.filter(([other]) => other !== from)) {
          for (const write of writes) {
            const id = expected.push(targets.includes(to) ? to : from);
            await sql("INSERT INTO things (id, state) VALUES (?, ?)", id, from);
            const outcome = await write(id, to).then(
              () => "ok",
              (error) => error.violations?.[0].code ?? error,
            );
            expect(outcome).toBe(targets.includes(to) ? "ok" : "invalid_transition");
          }
        }
      }
      expect(await column("SELECT state FROM things ORDER BY id")).toEqual(expected);
      await lab.close(false);
    });
    await fc.assert(property, { seed: 20_261, numRuns: 12 });
  });
});
