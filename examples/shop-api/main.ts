import { Module } from "@nestjs/common";
import { APP_GUARD, NestFactory } from "@nestjs/core";
import { TypeOrmModule } from "@nestjs/typeorm";
import { StateGraphModule, withStateGraph } from "model-state-graph/nestjs";
import { approval, Approvals, Review } from "./approval";
import { Order } from "./order";
import { OrdersController } from "./orders-controller";
import { PriceList } from "./price-list";
import { KnownProducts, LargeOrdersNeedAManager } from "./rules";
import { database, stateGraph } from "./set-up";
import { SignIn } from "./users";

@Module({
  imports: [TypeOrmModule.forFeature([Order]), StateGraphModule.forFeature([Order, approval])],
  controllers: [OrdersController],
  providers: [PriceList, KnownProducts, LargeOrdersNeedAManager, Review, Approvals],
})
class OrdersModule {}

@Module({
  imports: [
    TypeOrmModule.forRootAsync(withStateGraph({ ...database, synchronize: true })),
    StateGraphModule.forRoot(stateGraph),
    OrdersModule,
  ],
  providers: [{ provide: APP_GUARD, useClass: SignIn }],
})
class ShopModule {}

async function main() {
  const app = await NestFactory.create(ShopModule, { logger: ["warn", "error"] });
  await app.enableShutdownHooks().listen(process.env.PORT ?? 3000, "127.0.0.1");
  console.log(`Listening on ${await app.getUrl()}`);
}

void main();
