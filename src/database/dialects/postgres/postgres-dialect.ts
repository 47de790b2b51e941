import { SPOOL_POSITION } from "../dialect";
import type { Dialect } from "../dialect";
import { postgresComparison } from "./postgres-comparison";
import { postgresConstraints } from "./postgres-constraints";
import { lockCascade, securedDeletes } from "./postgres-deletes";
import { postgresInserts } from "./postgres-inserts";
import { postgresTriggers } from "./postgres-triggers";
import { postgresWork } from "./postgres-work";

/** Given an error, pg closes the connection instead of pooling it. */
type Pooled = { releasePostgresConnection(error: Error): Promise<void> };
type Connecting = { url?: string; extra?: { query_timeout?: number }; replication?: { master: { url?: string } } };

export const postgres: Dialect = {
  sharesConnection: false,
  begin: "START TRANSACTION",
  // FOR UPDATE would also block inserts of child rows, and deadlock with them.
  lockClause: " FOR NO KEY UPDATE",
  locksGaps: false,
  lockMayHideRows: true,
  securedDeletes,
  lockCascade,
  failureAbortsTransaction: true,
  locksByUpdate: true,
  ignoresUuidCase: true,
  rowVersion: "xmin",
  rowComparison: postgresComparison,
  readsBigNumbersAsText: true,
  scansFromSubquery: true,
  constraints: postgresConstraints,
  triggers: postgresTriggers,
  inserts: postgresInserts,
  work: postgresWork,
  instants: {
    asText: (column) => `(date_part('epoch', ${column}) * 1000)::bigint::text`,
    fromText: (text) => new Date(Number(text)),
  },
  // now() stands still in a transaction. No index serves a comparison with clock_timestamp().
  nowMs: "(date_part('epoch', statement_timestamp()) * 1000)::bigint",

  columns: {
    serial: { type: "bigint", generated: "increment" },
    exactText: (length) => ({ type: "varchar", length }),
    longText: { type: "text" },
    instant: { type: "timestamptz", precision: 3 },
  },

  listOf: (texts, bind) => `unnest(${bind(texts)}::text[]) AS listed (value)`,

  isConflict: ({ code }) => code === "40001" || code === "40P01",
  endsTransaction: () => false,
  // Classes 08 and 57P end the connection, perhaps after the statement.
  isAnswer: (failure) => "severity" in failure && !/^(08|57P)/.test(String(failure.code)),
  isTimeout: ({ message }) => message === "Query read timeout",
  disconnect: (runner, reason) => void (runner as unknown as Pooled).releasePostgresConnection(reason),
  isMissingTable: ({ code }) => code === "42P01",
  lacksRowVersion: ({ code }) => typeof code === "string" && /^(42|0A)/.test(code),
  abandonsStatements({ options }) {
    const { extra, url, replication } = options as Connecting;
    return Boolean(extra?.query_timeout) || (replication?.master.url ?? url ?? "").includes("query_timeout=");
  },
  isUnfitValue: ({ code }) => typeof code === "string" && code.startsWith("22"),

  foldName: (name) => name,
  defaultQualifier: ({ driver }) => (driver as { searchSchema?: string }).searchSchema,
  keepsMilliseconds: ({ precision }) => (precision ?? 6) >= 3,
  keepsNumbers: ({ type, precision }) =>
    ["double precision", "float8", "float", "numeric", "decimal"].includes(type as string) && !precision,
  keyAsText: (sql, { type }) =>
    type === "timestamptz" || type === "timestamp with time zone"
      ? `(${sql} AT TIME ZONE 'UTC')::text || '+00'`
      : `${sql}::text`,

  spool: (name, select) => ({
    fill: `CREATE TEMPORARY TABLE ${name} AS SELECT row_number() OVER () AS ${SPOOL_POSITION}, * FROM (${select}) matched`,
    index: [`CREATE INDEX ON ${name} (${SPOOL_POSITION})`, `ANALYZE ${name} (${SPOOL_POSITION})`],
    drop: `DROP TABLE ${name}`,
  }),
  skipExisting: (insert) => `${insert} ON CONFLICT DO NOTHING`,
};
