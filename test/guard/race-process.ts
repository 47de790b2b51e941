// One of the processes that race for the orders in a SQLite file.
import { once } from "node:events";
import { createGuard } from "model-state-graph";
import { DataSource } from "typeorm";
import { Order } from "../support/shop";

async function main({ options, status, rows }) {
  const dataSource = new DataSource({ ...options, entities: [Order] });
  createGuard(dataSource);
  const orders = (await dataSource.initialize()).getRepository(Order);
  const copies = await orders.find({ order: { id: "ASC" }, take: rows });
  process.send!("ready");
  await once(process, "message");
  const results: string[] = [];
  for (const order of copies) {
    results.push(
      await orders.save(Object.assign(order, { status })).then(
        () => "ok",
        (error) => error.name,
      ),
    );
    // A pause after each row lets the rival in.
    await new Promise((done) => setTimeout(done, 1));
  }
  process.send!(results);
}

void main(JSON.parse(process.argv[2]!));
