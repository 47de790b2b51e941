import { Inject } from "@nestjs/common";
import type { KnownField } from "../rules/field-path";
import type { Target } from "../rules/model-state-graph";
import { entityNameOf, entityRefOf } from "../rules/entity-ref";
import type { EntityRef } from "../rules/entity-ref";

export const HOST = Symbol("StateGraphModule.forRoot()");
export const GUARD = Symbol("Guard from StateGraphModule.forRoot()");
export const THREADS = Symbol("Threads from StateGraphModule.forRoot()");
export const WORKERS = Symbol("Workers from StateGraphModule.forRoot()");

const machineTokens = new Map<EntityRef, Map<string, symbol>>();

/**
 * The token of a machine, for `inject` lists and `app.get`.
 *
 * @example
 * ```ts
 * const provider = { provide: "ORDER_STATUS", useExisting: getMachineToken(Order, "status") };
 * ```
 */
export function getMachineToken<Entity extends object, Field extends string>(
  target: Target<Entity>,
  field: KnownField<Entity, Field>,
): symbol {
  return machineToken(entityRefOf("A machine", target), field);
}

export function machineToken(ref: EntityRef, field: string): symbol {
  const tokens = machineTokens.get(ref) ?? new Map<string, symbol>();
  const name = entityNameOf(ref);
  // Nest shows this text to whoever forgot the import.
  if (!tokens.has(field)) tokens.set(field, Symbol(`${name}.${field} from StateGraphModule.forFeature([${name}])`));
  machineTokens.set(ref, tokens);
  return tokens.get(field)!;
}

/** The fields of an entity whose machines have been asked for so far. */
export function wantedFields(ref: EntityRef): string[] {
  return [...(machineTokens.get(ref)?.keys() ?? [])];
}

/**
 * Injects a field's `Machine`. The module must import `StateGraphModule.forFeature([target])`.
 *
 * @example
 * ```ts
 * class Orders {
 *   constructor(@InjectMachine(Order, "status") readonly status: Machine<Order>) {}
 * }
 * ```
 */
export function InjectMachine<Entity extends object, Field extends string>(
  target: Target<Entity>,
  field: KnownField<Entity, Field>,
): PropertyDecorator & ParameterDecorator {
  return Inject(getMachineToken(target, field));
}

/**
 * Injects the `Threads`. The module needs its `threads` option.
 *
 * @example
 * ```ts
 * class Checkout {
 *   constructor(@InjectThreads() readonly threads: Threads) {}
 * }
 * ```
 */
export function InjectThreads(): PropertyDecorator & ParameterDecorator {
  return Inject(THREADS);
}

/**
 * Injects the `Workers`. The module needs its `workers` option.
 *
 * @example
 * ```ts
 * class Receipts {
 *   constructor(@InjectWorkers() workers: Workers) {
 *     workers.handle("receipt", (message) => invoice(message.entityId, message.id));
 *   }
 * }
 * ```
 */
export function InjectWorkers(): PropertyDecorator & ParameterDecorator {
  return Inject(WORKERS);
}

/**
 * Injects the `Guard`.
 *
 * @example
 * ```ts
 * class Imports {
 *   constructor(@InjectGuard() readonly guard: Guard) {}
 * }
 * ```
 */
export function InjectGuard(): PropertyDecorator & ParameterDecorator {
  return Inject(GUARD);
}
