/** Stands in for a service of the application's. Rules get it through the container. */
export class PriceApprovals {
  private readonly approved = new Map<number, number>();

  approve(productId: number, price: number) {
    this.approved.set(productId, price);
  }

  async isApproved(productId: number, price: number) {
    return this.approved.get(productId) === price;
  }
}
