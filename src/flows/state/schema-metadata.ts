import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { attempt } from "../../base/attempt";
import { isRecord } from "../../base/option-checks";
import type { PlainObject } from "../values/plain-object";

/** The reducers and defaults that `registry` and `withLangGraph` have given to schemas. */
export const registered = new WeakMap<object, object>();

type Registry = { get(schema: object): unknown };

/**
 * A program that is half ported may still declare its reducers with LangGraph.js, which keeps them in a module of its
 * own, once for `require` and once for `import`. Nothing on the schema tells of that.
 */
function langGraphRegistries(): Registry[] {
  // A bundle that is an ES module has no `__filename`.
  const load = attempt(() => createRequire(__filename));
  const manifest = attempt(() => load?.resolve("@langchain/langgraph/package.json", { paths: [__dirname, "."] }));
  if (!load || manifest === undefined) return [];
  const file = join(dirname(manifest), "dist/graph/zod/meta");
  const modules: unknown[] = [load.cache[`${file}.cjs`]?.exports, attempt((): unknown => load(`${file}.js`))];
  return modules.flatMap(
    (module) => (module as { schemaMetaRegistry?: Registry } | undefined)?.schemaMetaRegistry ?? [],
  );
}

/** Reads what schemas declare besides their type. One reader serves one graph. */
export function metadataReader(): (schema: unknown) => PlainObject {
  let registries: Registry[] | undefined;
  return function metadataOf(schema: unknown): PlainObject {
    if (!isRecord(schema)) return {};
    const own: unknown = typeof schema.meta === "function" ? (schema.meta as () => unknown)() : undefined;
    const declared = (registries ??= [registered, ...langGraphRegistries()]).map((registry) => registry.get(schema));
    // `.default()` and `.optional()` wrap a schema, and hide its metadata.
    const inner = isRecord(schema._def)
      ? schema._def.innerType
      : isRecord(schema.def)
        ? schema.def.innerType
        : undefined;
    return Object.assign(metadataOf(inner), own, ...declared) as PlainObject;
  };
}
