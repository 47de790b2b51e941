import { connect } from "node:net";

const servers = [
  { name: "PostgreSQL", variable: "TEST_POSTGRES_URL", port: 5432 },
  { name: "MariaDB", variable: "TEST_MYSQL_URL", port: 3306 },
  { name: "Redis", variable: "TEST_REDIS_URL", port: 6379 },
];

const reach = (host, port) =>
  new Promise<void>((resolve, reject) => {
    const socket = connect({ host, port }, () => socket.end(resolve));
    socket.on("error", reject).resume();
  });

/** Fails the run if a server that was asked for is unreachable, and ends it by naming those left out. */
export default async function checkServers() {
  const leftOut: string[] = [];
  for (const { name, variable, port } of servers) {
    const address = process.env[variable];
    if (!address) {
      leftOut.push(`${name} (set ${variable})`);
      continue;
    }
    const url = new URL(address);
    await reach(url.hostname.replace(/^\[|\]$/g, ""), Number(url.port || port)).catch((cause) => {
      throw new Error(`${name} is unreachable at ${url.host}, which ${variable} names`, { cause });
    });
  }
  return () => console.log(`Back ends left out: ${leftOut.join(", ") || "none"}`);
}
