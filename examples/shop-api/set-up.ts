import type { StateGraphOptions } from "model-state-graph/nestjs";
import type { DataSourceOptions } from "typeorm";
import { Order } from "./order";

const place = process.env.SHOP_DATABASE ?? ":memory:";

export const database: DataSourceOptions = /^postgres(ql)?:\/\//.test(place)
  ? { type: "postgres", url: place, entities: [Order] }
  : { type: "better-sqlite3", database: place, entities: [Order] };

export const stateGraph: StateGraphOptions = {
  threads: {},
  workers: {},
  problems: { statuses: { forbidden: 403, not_a_draft: 409 } },
  context: (execution) => ({ actor: execution.switchToHttp().getRequest().user }),
};
