import type { Connection } from "../../database/connection";
import type { Bind } from "../../database/parameters";
import { listWork } from "../../workers/storage/work-list";
import type { ListOptions, WorkItem, WorkStatus } from "../../workers/storage/work-list";
import type { WorkTable } from "../../workers/storage/work-table";

const FEW = 200;

/** One step along the index for each route, of which there are only as many as topics, timers and flows. */
async function routesOf(table: WorkTable, connection: Connection): Promise<string[]> {
  const { names, path } = table;
  const routes: string[] = [];
  for (;;) {
    const [next] = await table.read(
      connection,
      (bind) =>
        `SELECT ${table.select(["route"])} FROM ${path} WHERE ${names.route} > ${bind(routes.at(-1) ?? "")} ORDER BY ${names.route} LIMIT 1`,
    );
    if (!next) return routes;
    routes.push(next.route);
  }
}

/** The lanes that may hold work of this status, or `undefined` if there are many. */
async function fewLanes(table: WorkTable, connection: Connection, status: WorkStatus): Promise<string[] | undefined> {
  const { names, path, dialect } = table;
  const lanesWhere = async (where: (bind: Bind) => string, order: string): Promise<string[]> => {
    const sql = (bind: Bind): string =>
      `SELECT ${table.select(["lane"])} FROM ${path} WHERE ${where(bind)} ORDER BY ${order} LIMIT ${FEW + 1}`;
    return (await table.read(connection, sql)).map(({ lane }) => lane);
  };
  const lanes =
    status === "held" ? await lanesWhere(() => `${names.status} = 'held'`, `${names.status}, ${names.id}`) : [];
  for (const route of await routesOf(table, connection)) {
    if (lanes.length > FEW) break;
    const onTime = (bind: Bind): string =>
      `${names.route} = ${bind(route)} AND ${names.runAt} ${status === "scheduled" ? ">" : "<="} ${dialect.now(bind)}`;
    lanes.push(...(await lanesWhere(onTime, names.runAt)));
  }
  return lanes.length > FEW ? undefined : lanes;
}

/**
 * As `workers.list`. That finds work by its time in the order of ids, which is quick only if there is much of it. A
 * little due work among many timers is the usual case, so it is looked for in the index by time first.
 */
export async function readWork(table: WorkTable, options: ListOptions & { status: WorkStatus }): Promise<WorkItem[]> {
  const { status } = options;
  const isIndexed = status === "dead" || status === "running";
  const lanes = isIndexed ? undefined : await table.connected((connection) => fewLanes(table, connection, status));
  return lanes?.length === 0 ? [] : listWork(table, options, lanes);
}
