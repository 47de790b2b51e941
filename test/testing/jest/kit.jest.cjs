// Run by Jest, with no transform, against dist/: the package is required by its own name.
const { BusinessRuleViolationError, createGuard, defineTransitions, ModelStateGraph } = require("model-state-graph");
const { MemorySaver } = require("model-state-graph/flows");
const { toProblem } = require("model-state-graph/http");
const { StateGraphModule } = require("model-state-graph/nestjs");
const {
  advanceTime,
  checkRule,
  flushAfterCommit,
  saverSuite,
  seedRow,
  withRollback,
} = require("model-state-graph/testing");
const { createWorkers } = require("model-state-graph/workers");
const { DataSource, EntitySchema } = require("typeorm");

test("the package is the built one", () => {
  expect(require.resolve("model-state-graph/testing")).toMatch(/dist.testing.index\.js$/);
  expect(StateGraphModule.forRoot().global).toBe(true);
});

test("a rule is checked with no database", async () => {
  const rule = {
    validate() {
      throw new BusinessRuleViolationError("No", { code: "no" });
    },
  };
  const result = await checkRule(rule, { before: { n: 1 }, after: { n: 2 } });
  expect(result).toEqual({ ran: true, violations: [expect.objectContaining({ code: "no" })] });
});

test("a seeded row is refused, times out and is heard of, in a test that rolls back", async () => {
  const columns = { id: { type: "int", primary: true }, status: { type: "varchar" } };
  const Order = new EntitySchema({ name: "Order", columns });
  const graph = defineTransitions({ initial: "new", transitions: { new: ["open"], open: ["lapsed"], lapsed: [] } });
  const dataSource = new DataSource({ type: "sqljs", entities: [Order], synchronize: true });
  const after = { open: { ms: 60_000, to: "lapsed" } };
  const guard = createGuard(dataSource, {
    models: [ModelStateGraph.for(Order).addTransitions("status", graph, { after })],
  });
  const workers = createWorkers(dataSource);
  await dataSource.initialize();
  const heard = jest.fn();
  guard.machine(Order, "status").afterCommit({ to: "lapsed" }, heard);

  await withRollback(dataSource, async (manager) => {
    await seedRow(guard, Order, { id: 1, status: "open" });
    expect(await manager.update(Order, 1, { status: "new" }).catch(toProblem)).toMatchObject({ status: 409 });
    await advanceTime(workers, 60_000);
    await flushAfterCommit(manager);
  });
  expect(heard).toHaveBeenCalledTimes(1);
  expect(await dataSource.manager.count(Order)).toBe(0);
  await dataSource.destroy();
});

describe("MemorySaver", () => {
  for (const each of saverSuite) test(each.name, () => each.run(() => new MemorySaver()));
});
