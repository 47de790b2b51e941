import { execFile } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { get } from "node:http";
import { join } from "node:path";
import { promisify } from "node:util";
import { DataSource } from "typeorm";
import { describe, expect, test, vi } from "vitest";
import { serve } from "../inspector/site";
import { expectWrongCall, launch, run, runJson, scratch, SHOP } from "./command";

const { folder, write } = scratch();

/** Every other order is invalid. */
async function ordersOf(rows: number) {
  const source = { type: "better-sqlite3", database: join(folder, `${crypto.randomUUID()}.sqlite`) } as const;
  const dataSource = await new DataSource(source).initialize();
  await dataSource.query("CREATE TABLE orders (id integer PRIMARY KEY, total int, status text)");
  await dataSource.query(
    `WITH RECURSIVE many(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM many WHERE n < ${rows}) INSERT INTO orders SELECT n, n % 2, 'pending' FROM many`,
  );
  await dataSource.destroy();
  return source;
}

describe.concurrent("the command", () => {
  const rows = process.env.CI ? 1_000_000 : 20_000;
  test(`audits ${rows} rows in a heap of 64 MB`, { timeout: 600_000 }, async () => {
    const options = { shop: { source: await ordersOf(rows) }, node: ["--max-old-space-size=64"] };
    const { entities } = await runJson(["audit", "orders", "-d", SHOP], options);
    expect(entities).toMatchObject([{ rows, codes: [{ count: rows / 2, sampleIds: [2, 4, 6, 8, 10] }] }]);
  });

  test("draws a progress bar only on a terminal, and lets no message steer one", async () => {
    const shop = { source: await ordersOf(1200), mark: "\x1b[2J\u009b\n" };
    const args = ["audit", "--samples", "2", "-d", SHOP];
    const terminal = write("terminal.cjs", "process.stderr.isTTY = true; process.env.TERM = 'xterm';");
    const [piped, watched, json] = await Promise.all([
      run(args, { shop }),
      run(args, { shop, node: ["-r", terminal] }),
      run([...args, "--json"], { shop }),
    ]);
    const mark = "\\u001b[2J\\u009b\\u000a";
    const stdout = `Order: 1,200 rows, 600 invalid\n  600  not_positive${mark}: Must be positive${mark}\n       ids: 2, 4, …\n`;
    expect(piped).toEqual({ code: 1, stdout, stderr: "" });
    expect(watched.stdout).toBe(stdout);
    expect(watched.stderr).toContain("100%  1,200 of 1,200 rows\r\x1b[K");
    expect(json.stdout).not.toContain("\u009b");
    expect(JSON.parse(json.stdout).entities[0].codes[0].code).toBe(`not_positive${shop.mark}`);
  });

  test("says in one line that a database is unreachable, and needs none to check, draw or write a migration", async () => {
    const { url, close } = await serve(() => {});
    close();
    const at = (type: string) => ({
      shop: { source: { type, database: "shop", url: url.replace("http://", `${type}://ann:secret@`) } },
    });
    await expectWrongCall(["audit", "-d", SHOP], /Cannot connect to the database .*ECONNREFUSED/, at("postgres"));
    await expectWrongCall(["inspect", "-d", SHOP], /Cannot connect to the database .*ECONNREFUSED/, at("mariadb"));
    for (const command of ["check", "diagram", "triggers"]) {
      expect(await run([command, "-d", SHOP], at("postgres"))).toMatchObject({ code: 0, stderr: "" });
    }
    const started = write("started.cjs", `exports.ready = require(${JSON.stringify(SHOP)}).dataSource.initialize();`);
    expect(await run(["check", "-d", started], at("postgres"))).toMatchObject({ code: 0, stderr: "" });
  });

  test("does not create a missing SQLite file", async () => {
    const source = { type: "better-sqlite3", database: join(folder, "absent.sqlite") };
    await expectWrongCall(["triggers", "--check", "-d", SHOP], /there is no file .*absent.sqlite/, {
      shop: { source },
    });
    expect(existsSync(source.database)).toBe(false);
  });

  test("writes a TypeScript migration that compiles", async () => {
    const { file } = await runJson(["triggers", join(folder, "Triggers.ts"), "-d", SHOP], {
      shop: { mark: "`${'\"\\" },
    });
    const options = ["--ignoreConfig", "--noEmit", "--strict", "--skipLibCheck", "--module", "nodenext"];
    expect(await promisify(execFile)("node_modules/.bin/tsc", [...options, file])).toEqual({ stdout: "", stderr: "" });
  });

  test("serves the inspector to requests for its own host alone, until it is interrupted", async ({
    onTestFinished,
  }) => {
    const shop = { source: await ordersOf(3) };
    const { child, output, ended } = launch(["inspect", "--port", "0", "-d", SHOP, "--json"], { shop });
    onTestFinished(() => void child.kill());
    const { url } = await vi.waitFor(() => JSON.parse(output.stdout), { timeout: 100_000 });
    const { port, hostname } = new URL(url);
    const statusFor = async (host: string, path = "/") =>
      (await once(get({ hostname, port, path, headers: { host } }), "response"))[0].resume().statusCode;
    expect(hostname).toBe("127.0.0.1");
    expect([await statusFor(`127.0.0.1:${port}`), await statusFor(`LOCALHOST:${port}`)]).toEqual([200, 200]);
    for (const host of [`shop.example:${port}`, `localhost.shop.example:${port}`, "localhost", "127.0.0.1:1"]) {
      expect(await statusFor(host), host).toBe(403);
    }
    expect(await (await fetch(`${url}?view=threads`)).text()).toContain("migration:generate");
    await expectWrongCall(["inspect", "--port", port, "-d", SHOP], "it is in use", { shop });
    child.kill("SIGINT");
    expect((await ended).code).toBe(0);
  });
});
