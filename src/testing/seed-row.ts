import type { DeepPartial, EntityManager } from "typeorm";
import { FIELDS } from "../base/expectations";
import { InvalidArgumentError } from "../base/invalid-argument-error";
import { didYouMean, quote } from "../base/message-text";
import { checkArgument, checkOptions } from "../base/option-checks";
import { Database } from "../database/internal";
import type { Guard } from "../guard/index";
import { entityOf } from "../guard/internal";
import { InvalidFieldError } from "../rules/definition-errors";
import { readPath, unknownField } from "../rules/field-path";
import type { Target } from "../rules/model-state-graph";

/**
 * Stores a row in whatever state `values` says, past the rules. A misspelt field or state is still refused. History
 * records the creation as forced, the state's timers start, and hooks hear of it with `forced: true`.
 *
 * @example
 * ```ts
 * const order = await seedRow(guard, Order, { status: "shipped", total: 40 });
 * ```
 */
export async function seedRow<Entity extends object>(
  guard: Guard,
  target: Target<Entity>,
  values: NoInfer<DeepPartial<Entity>>,
  options: { readonly manager?: EntityManager | undefined } = {},
): Promise<Entity> {
  checkOptions("seedRow", options, ["manager"]);
  if (typeof guard?.withoutRules !== "function") {
    throw new InvalidArgumentError("guard", "seedRow needs what createGuard gave as its first argument.");
  }
  checkArgument("values", values, FIELDS, "seedRow needs");
  const { metadata, fields } = entityOf(guard, target);
  const known = Object.keys(metadata.propertiesMap);
  const unknown = Object.keys(values).find((key) => !known.includes(key));
  if (unknown !== undefined) throw new InvalidFieldError(unknownField(metadata.name, unknown, known));
  for (const { name, graph, isNumeric } of fields) {
    const state = readPath(values, name.split("."));
    if (state === undefined || state === null || graph.resolve(state, isNumeric) !== undefined) continue;
    const hint = didYouMean(state, graph.states);
    throw new InvalidArgumentError("values", `${metadata.name}.${name} has no state ${quote(state)}.${hint}`);
  }
  const database = Database.of(metadata.connection, "seedRow");
  const { manager } = database.runnerFor(options.manager) ?? database.dataSource;
  const repository = manager.getRepository<Entity>(metadata.target);
  return guard.withoutRules("seeded", () => repository.save(repository.create(values as DeepPartial<Entity>)));
}
