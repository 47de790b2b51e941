import { randomBytes } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { DataSource } from "typeorm";

export interface Backend {
  name: string;
  kind: "postgres" | "mariadb" | "sqlite";
  /** Whether two connections, or two processes, can reach one database. */
  canShare: boolean;
  /** Makes an empty database of its own. An embedded one lives in memory unless `shared`. */
  create(shared?: boolean): Promise<{ options: any; drop(): Promise<void> }>;
}

export function server(name, type, url): Backend {
  const kind = type === "postgres" ? "postgres" : "mariadb";
  const administer = async (...statements: string[]) => {
    const admin = await new DataSource({ type, url }).initialize();
    try {
      for (const statement of statements) await admin.query(statement);
    } finally {
      await admin.destroy();
    }
  };
  return {
    name,
    kind,
    canShare: true,
    async create() {
      const database = `state_graph_test_${randomBytes(6).toString("hex")}`;
      await administer(`CREATE DATABASE ${database}`);
      const own = Object.assign(new URL(url), { pathname: `/${database}` }).href;
      const drop = () => administer(`DROP DATABASE ${database}${kind === "postgres" ? " WITH (FORCE)" : ""}`);
      return { options: { type, url: own }, drop };
    },
  };
}

function embedded(name, type): Backend {
  const canShare = type !== "sqljs";
  return {
    name,
    kind: "sqlite",
    canShare,
    async create(shared) {
      if (!canShare) return { options: { type }, drop: async () => {} };
      if (!shared) return { options: { type, database: ":memory:" }, drop: async () => {} };
      const folder = mkdtempSync(join(tmpdir(), "state-graph-"));
      const options = { type, database: join(folder, "test.sqlite"), enableWAL: true };
      return { options, drop: async () => rmSync(folder, { recursive: true }) };
    },
  };
}

const { CI, TEST_POSTGRES_URL, TEST_MYSQL_URL, TEST_MYSQL_TYPE = "mariadb", TEST_TYPEORM_LINE } = process.env;

export const isTypeorm03 = TEST_TYPEORM_LINE === "0.3";

// CI runs each SQLite driver on each line that has it. Elsewhere each driver runs on one line, which takes less time.
export const backends: Backend[] = [
  ...(isTypeorm03 && !CI ? [] : [embedded("better-sqlite3", "better-sqlite3"), embedded("sql.js", "sqljs")]),
  ...(isTypeorm03 ? [embedded("sqlite3", "sqlite")] : []),
  ...(TEST_POSTGRES_URL ? [server("PostgreSQL", "postgres", TEST_POSTGRES_URL)] : []),
  ...(TEST_MYSQL_URL ? [server("MariaDB", TEST_MYSQL_TYPE, TEST_MYSQL_URL)] : []),
];

/** Plain SQL for any database, written with `?` and double quotes. */
export function plainSql(source: { query(sql: string, parameters?: any[]): Promise<any> }, kind: Backend["kind"]) {
  return (text: string, ...parameters: unknown[]): Promise<any[]> => {
    let count = 0;
    if (kind === "postgres") text = text.replaceAll("?", () => `$${++count}`);
    return source.query(kind === "mariadb" ? text.replaceAll('"', "`") : text, parameters);
  };
}
