import { Injectable } from "@nestjs/common";

export interface Line {
  sku: string;
  quantity: number;
}

@Injectable()
export class PriceList {
  readonly approvalLimit = 1000;
  private readonly prices = new Map([
    ["pen", 2],
    ["lamp", 40],
    ["desk", 600],
  ]);

  has(sku: string) {
    return this.prices.has(sku);
  }

  needsApproval({ lines }: { lines: Line[] }) {
    return lines.reduce((total, { sku, quantity }) => total + this.prices.get(sku)! * quantity, 0) > this.approvalLimit;
  }
}
