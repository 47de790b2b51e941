import { Inject, Injectable } from "@nestjs/common";
import { BusinessRuleViolationError } from "model-state-graph";
import type { Change } from "model-state-graph";
import { PriceList } from "./price-list";
import type { Line } from "./price-list";
import type { User } from "./users";

const roleOf = (change: Change) => (change.context.actor as User | undefined)?.role;

export const only = (role: User["role"]) => ({
  name: `only ${role}`,
  validate(_order: object, change: Change) {
    if (roleOf(change) === role) return;
    throw new BusinessRuleViolationError(`This needs the role ${role}`, { code: "forbidden", params: { role } });
  },
});

export const whileDraft = {
  name: "whileDraft",
  on: ["update"] as const,
  validate({ status }: { status: string }) {
    if (status === "draft") return;
    throw new BusinessRuleViolationError("Only a draft can be changed", { code: "not_a_draft" });
  },
};

export const notEmpty = {
  name: "notEmpty",
  validate({ lines }: { lines: Line[] }) {
    if (lines.length === 0) throw new BusinessRuleViolationError("Add a line first", { code: "empty", field: "lines" });
  },
};

@Injectable()
export class KnownProducts {
  constructor(@Inject(PriceList) private readonly prices: PriceList) {}

  // What is wrong with the list's shape is for the schema beside this rule to say.
  supports({ lines }: { lines: unknown }) {
    return Array.isArray(lines);
  }

  validate({ lines }: { lines: Line[] }) {
    const at = lines.findIndex((line) => typeof line?.sku === "string" && !this.prices.has(line.sku));
    if (at < 0) return;
    throw new BusinessRuleViolationError("We do not sell this", { code: "unknown_product", field: `lines.${at}.sku` });
  }
}

@Injectable()
export class LargeOrdersNeedAManager {
  constructor(@Inject(PriceList) private readonly prices: PriceList) {}

  validate(order: { lines: Line[] }, change: Change) {
    if (this.prices.needsApproval(order)) only("manager").validate(order, change);
  }
}
