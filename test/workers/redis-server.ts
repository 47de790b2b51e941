import { spawn, spawnSync } from "node:child_process";
import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import Redis from "ioredis";
import { onTestFinished } from "vitest";

export const hasRedisServer =
  Boolean(process.env.TEST_REDIS_URL) && spawnSync("redis-server", ["--version"]).status === 0;

/** A Redis of the test's own, which keeps nothing on disk. It is not started yet, and ends with the test. */
export async function ownRedis() {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await new Promise((closed) => probe.close(closed));
  let server: ChildProcess | undefined;

  async function start() {
    const child = (server = spawn("redis-server", [
      "--bind",
      "127.0.0.1",
      "--port",
      `${port}`,
      "--save",
      "",
      "--dir",
      tmpdir(),
    ]));
    let output = "";
    await new Promise<void>((resolve, reject) => {
      child.stdout.on("data", (text) => (output += text).includes("Ready to accept") && resolve());
      child.on("exit", () => reject(new Error(`redis-server ended: ${output}`)));
    });
  }
  async function kill() {
    if (server?.exitCode === null && server.kill("SIGKILL")) await once(server, "exit");
    server = undefined;
  }
  async function send(command: string, ...parameters: string[]) {
    const client = new Redis(port, "127.0.0.1");
    return client.call(command, ...parameters).finally(() => client.disconnect());
  }
  onTestFinished(kill);
  return { url: `redis://127.0.0.1:${port}`, start, kill, send };
}
