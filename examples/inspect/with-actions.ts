// The example's inspector with actions on. `npm run inspect` fills the database; then run:
//   npx tsx examples/inspect/with-actions.ts
// What you change stays in memory, so the next start is as the first.
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { createInspector } from "model-state-graph/inspector";
import { dataSource, workers } from "./data-source";

// Stands for your own sign-in.
const manager = { id: "mia", role: "manager" };

// It comes before initialize(), so it adds its table by itself.
const inspector = createInspector(dataSource, {
  authorize: ({ headers }) => /^(127\.0\.0\.1|localhost):\d+$/.test(headers.host ?? ""),
  authorizeAction: (_request, action) => action.event !== "pay" && manager,
});

async function main() {
  await dataSource.setOptions({ synchronize: true }).initialize();
  // The mail server has been mended, so a replayed receipt goes through.
  workers.handle("receipt", () => {});
  await workers.start();
  const server = createServer((request, response) => void inspector(request, response));
  server.listen(Number(process.env.PORT ?? 4781), "127.0.0.1", () => {
    console.log(`The inspector is at http://127.0.0.1:${(server.address() as AddressInfo).port}/ (Ctrl+C stops it)`);
  });
}

void main();
