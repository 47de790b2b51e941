// One of the workers that get killed.
import { openChaosShop } from "./chaos-shop";

async function main({ source, options }) {
  const { workers } = await openChaosShop(source, options, ({ code, message, cause }) =>
    process.send!({ code, message, cause: { code: cause?.code } }),
  );
  await workers.start();
  process.send!("started");
}

void main(JSON.parse(process.argv[2]!));
