import { InvalidArgumentError } from "../base/invalid-argument-error";
import type { TransitionFilter } from "../guard/index";
import type { KnownField } from "../rules/field-path";
import type { Target } from "../rules/model-state-graph";
import { entityRefOf } from "../rules/entity-ref";
import type { EntityRef } from "../rules/entity-ref";
import type { State } from "../rules/status-graph";

export interface HookDeclaration {
  readonly when: "onTransition" | "afterCommit";
  readonly ref: EntityRef;
  readonly field: string;
  readonly filter: TransitionFilter<State, string>;
  readonly method: string | symbol;
}

const byPrototype = new WeakMap<object, HookDeclaration[]>();

/** The hooks of an instance. A method that is decorated again in a subclass has only the subclass's. */
export function hooksOf(instance: unknown): HookDeclaration[] {
  if (typeof instance !== "object" || instance === null) return [];
  const own = byPrototype.get(instance) ?? [];
  const inherited = hooksOf(Object.getPrototypeOf(instance));
  return [...inherited.filter(({ method }) => !own.some((hook) => hook.method === method)), ...own];
}

type HookDecorator = <Entity extends object, Field extends string>(
  target: Target<Entity>,
  field: KnownField<Entity, Field>,
  filter?: TransitionFilter<State, string>,
) => MethodDecorator;

function decoratorFor(name: string, when: HookDeclaration["when"]): HookDecorator {
  return (target, field, filter = {}) => {
    const ref = entityRefOf(name, target);
    return (prototype, method, descriptor) => {
      if (typeof prototype !== "object" || typeof descriptor?.value !== "function") {
        throw new InvalidArgumentError("target", `${name} belongs on an instance method of a provider.`);
      }
      byPrototype.set(prototype, [...(byPrototype.get(prototype) ?? []), { when, ref, field, filter, method }]);
    };
  };
}

/**
 * Runs a provider's method inside each matching transition, as `machine.onTransition` does. It works on the providers
 * and controllers of modules that are not loaded lazily. Injected repositories join the transaction.
 *
 * @example
 * ```ts
 * class Holds {
 *   @OnTransition(Order, "status", { to: "cancelled" })
 *   release({ entity, manager }: TransitionInProgress<Order>) {
 *     return manager.delete("Hold", { orderId: entity.id });
 *   }
 * }
 * ```
 */
export const OnTransition = decoratorFor("@OnTransition", "onTransition");

/**
 * Runs a provider's method once each matching transition is committed, as `machine.afterCommit` does. It works on the
 * providers and controllers of modules that are not loaded lazily.
 *
 * @example
 * ```ts
 * class Mailer {
 *   @AfterCommit(Order, "status", { to: "shipped" })
 *   shipped({ entity }: TransitionNotice<Order>) {
 *     console.log(`Order ${entity.id} is on its way`);
 *   }
 * }
 * ```
 */
export const AfterCommit = decoratorFor("@AfterCommit", "afterCommit");
