import type { EntityMetadata, ObjectLiteral } from "typeorm";
import { InvalidArgumentError } from "../graph/invalid-argument-error";
import { valuesOf } from "../rules/dirty";
import type { Target } from "../rules/model-state-graph";
import { snapshotOf } from "../rules/snapshot";
import type { ValidateOptions } from "../rules/validator";
import type { Violation } from "../rules/violation";
import { extendContext } from "../rules/write-context";
import type { GuardCore } from "./guard-core";
import { EntityShape } from "./tables/entity-shape";
import { walkCascades } from "./tracking/cascade-walk";
import { foresee } from "./writes/foresight";
import { planOf, runSteps } from "./writes/judge";

export interface GuardValidateOptions extends ValidateOptions {
  /** Which entity a plain object is, if it was not loaded from the database. */
  readonly target?: Target<object>;
}

/** What saving an entity would be refused for, cascades included, without touching its row. */
export async function dryRun(
  core: GuardCore,
  entity: ObjectLiteral,
  options: GuardValidateOptions,
): Promise<Violation[]> {
  const { catalog, database } = core;
  const { manager } = database.dataSource;
  const context = extendContext(options.context);
  const violations: Violation[] = [];
  for (const copy of walkCascades(entity, () => entityOf(core, entity, options))) {
    const model = catalog.modelOf(copy.shape.metadata);
    if (!model) continue;
    const { before, after } = valuesOf(copy.entity, copy.shape, copy.parent ? undefined : options.original);
    const proposal = foresee(catalog, copy, "save", before && { model, key: [], values: before }, context, after);
    if (!proposal) continue;
    const loaded = model.book.invariants.filter(({ watch }) =>
      watch.every(
        (name) => model.metadata.findRelationWithPropertyPath(name)!.getEntityValue(copy.entity) !== undefined,
      ),
    );
    const found = await runSteps(
      proposal,
      [...planOf(proposal), ...model.book.planInvariants(loaded)],
      () => manager,
      options.stopAtFirst,
    );
    for (const violation of found) violations.push({ ...violation, path: [...copy.path, ...violation.path] });
    if (options.stopAtFirst && violations.length > 0) break;
  }
  return violations;
}

function entityOf(
  { catalog }: GuardCore,
  entity: ObjectLiteral,
  { target, original }: GuardValidateOptions,
): EntityMetadata {
  const shape = (snapshotOf(entity) ?? (original && snapshotOf(original)))?.shape;
  const known = target ?? (shape instanceof EntityShape ? shape.metadata.target : entity.constructor);
  if (known && known !== Object) return catalog.metadataOf(known);
  throw new InvalidArgumentError(
    "entity",
    "Cannot tell which entity a plain object is. Name it with the option `target`.",
  );
}
