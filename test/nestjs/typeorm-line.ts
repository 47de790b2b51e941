// Vitest's alias does not reach into node_modules, so @nestjs/typeorm is led to this test's TypeORM line here.
import { createRequire, register } from "node:module";
import { resolve } from "node:path";

createRequire(resolve("package.json"))("./test/support/typeorm-line.cjs");
if (process.env.TEST_TYPEORM_LINE === "0.3") {
  const hook = String.raw`export const resolve = (name, context, next) => next(name.replace(/^typeorm(?=\/|$)/, "typeorm03"), context)`;
  register(`data:text/javascript,${encodeURIComponent(hook)}`);
}
