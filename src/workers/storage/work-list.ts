import { oneOf, wholeNumber } from "../../base/expectations";
import { checkValues } from "../../base/option-checks";
import type { OptionTable } from "../../base/option-checks";
import type { Bind } from "../../database/internal";
import type { RowViolation } from "../../guard/index";
import { TENANT } from "../../threads/internal";
import { jobOf, parseJobId } from "../job";
import type { Job } from "../job";
import { decodeBody } from "./work-body";
import type { WorkBody } from "./work-body";
import { WORK_KINDS } from "./work-entity";
import type { StoredWork, WorkKind } from "./work-entity";
import type { Sql, WorkTable } from "./work-table";

const STATUSES = ["scheduled", "due", "running", "held", "dead"] as const;
const LONGEST_PAGE = 1000;

/** `scheduled` work waits for its time, a `held` message for an earlier one of its row, and a `held` timer is paused. */
export type WorkStatus = (typeof STATUSES)[number];

/** Work that is not finished. */
export interface WorkItem extends Job {
  readonly status: WorkStatus;
  /** When it is or was due. `null` unless it is `scheduled` or `due`. */
  readonly dueAt: Date | null;
  readonly payload: unknown;
  /** Why its latest attempt failed. `violations` are there if the rules refused it, and `causes` if it has a `cause`. */
  readonly error: {
    name: string;
    code?: string;
    message: string;
    violations?: RowViolation[];
    causes?: { name: string; message: string; code?: string }[];
  } | null;
}

export interface TenantOption {
  /** Only the work that was caused in this tenant's context. */
  readonly tenant?: string | number;
}

export interface WorkFilter extends TenantOption {
  readonly kind?: WorkKind | undefined;
  readonly status?: WorkStatus | undefined;
  /** The `id` of the last item of the page before. */
  readonly after?: string | undefined;
  /** 100 by default, and 1,000 at most. */
  readonly limit?: number | undefined;
}

export interface WorkStats {
  readonly messages: Record<WorkStatus, number>;
  readonly timers: Record<WorkStatus, number>;
  readonly threads: Record<WorkStatus, number>;
  /** How long the oldest `due` item has been due, or 0 if there is none. */
  readonly oldestDueMs: number;
}

const FILTER: OptionTable = {
  kind: oneOf(WORK_KINDS, String),
  status: oneOf(STATUSES, String),
  limit: wholeNumber(1, LONGEST_PAGE),
  after: { text: "the id of an item", fits: (id) => parseJobId(id as string) !== undefined },
};

type Listed = StoredWork & { shown: WorkStatus };

/** The status that users see. A lease that has run out is due again. */
function statusOf(table: WorkTable): string {
  const { names } = table;
  return (
    `CASE WHEN t.${names.status} = 'dead' THEN 'dead' WHEN t.${names.status} = 'held' THEN 'held' ` +
    `WHEN t.${names.runAt} > ${table.now} THEN CASE WHEN t.${names.status} = 'running' THEN 'running' ELSE 'scheduled' END ` +
    `WHEN ${table.isNext} THEN 'due' ELSE 'held' END`
  );
}

export function ofTenant(table: WorkTable, options: TenantOption): Sql {
  if (!("tenant" in options)) return () => "1 = 1";
  checkValues(options, { tenant: TENANT });
  const tenant = String(options.tenant);
  const column = table.names.tenant;
  // MariaDB's comparison ignores trailing spaces.
  return (bind) =>
    tenant.includes("\0") ? "0 = 1" : `${column} = ${bind(tenant)} AND LENGTH(${column}) = LENGTH(${bind(tenant)})`;
}

/** The work that has this id, if it is not finished. */
export async function findWork(table: WorkTable, id: string, options: TenantOption): Promise<WorkItem | undefined> {
  const number = parseJobId(id)?.id;
  if (!number) return undefined;
  const [next] = await listWork(table, { ...options, after: `${number - 1}-0`, limit: 1 });
  return next?.id === id ? next : undefined;
}

/** A page of work, the oldest first. */
export async function listWork(table: WorkTable, options: WorkFilter, lanes?: readonly string[]): Promise<WorkItem[]> {
  const { kind, status, after, limit = 100 } = options;
  const { names, path } = table;
  checkValues(options, FILTER);
  const start = after === undefined ? 0 : parseJobId(after)!.id;
  const tenant = ofTenant(table, options);
  const conditions = (bind: Bind): unknown[] => [
    `t.${names.id} > ${bind(start)}`,
    tenant(bind),
    `t.${names.status} <> 'spent'`,
    kind && `t.${names.kind} = ${bind(kind)}`,
    lanes && `t.${table.inLanes(lanes)(bind)}`,
    // For the sake of the index.
    (status === "dead" || status === "running") && `t.${names.status} = '${status}'`,
    status && `${statusOf(table)} = ${bind(status)}`,
  ];
  const columns = table.select(["id", "nonce", "kind", "name", "runAt", "attempts", "body", "error", "createdAt"], "t");
  const rows = await table.query<Listed>(
    (bind) =>
      `SELECT ${columns}, ${statusOf(table)} AS shown FROM ${path} t ` +
      `WHERE ${conditions(bind).filter(Boolean).join(" AND ")} ORDER BY t.${names.id} LIMIT ${limit}`,
  );
  return rows.map(itemOf);
}

function itemOf(row: Listed): WorkItem {
  let body: WorkBody = { context: {} };
  let error: WorkItem["error"];
  try {
    body = decodeBody(row.body);
    error = row.error === null ? null : (JSON.parse(row.error) as WorkItem["error"]);
  } catch (cause) {
    // One row that cannot be read must not hide the others, or itself.
    const { name, code, message } = cause as Error & { code: string };
    error = { name, code, message };
  }
  const dueAt = row.shown === "scheduled" || row.shown === "due" ? new Date(row.runAt!) : null;
  return { ...jobOf(row, body), status: row.shown, dueAt, payload: body.payload, error };
}

export async function countWork(table: WorkTable, options: TenantOption): Promise<WorkStats> {
  const { names, path } = table;
  const tenant = ofTenant(table, options);
  const groups = await table.query<{ kind: WorkKind; shown: WorkStatus; total: unknown; age: unknown }>(
    (bind) =>
      `SELECT kind, shown, COUNT(*) AS total, ${table.now} - MIN(due) AS age FROM (SELECT t.${names.kind} AS kind, ` +
      `t.${names.runAt} AS due, ${statusOf(table)} AS shown FROM ${path} t WHERE ${tenant(bind)} AND t.${names.status} <> 'spent') listed GROUP BY kind, shown`,
  );
  const countsOf = (kind: WorkKind): Record<WorkStatus, number> => {
    const counts = { scheduled: 0, due: 0, running: 0, held: 0, dead: 0 };
    for (const group of groups) if (group.kind === kind) counts[group.shown] = Number(group.total);
    return counts;
  };
  const oldestDueMs = Math.max(0, ...groups.filter(({ shown }) => shown === "due").map(({ age }) => Number(age)));
  return { messages: countsOf("message"), timers: countsOf("timer"), threads: countsOf("thread"), oldestDueMs };
}
