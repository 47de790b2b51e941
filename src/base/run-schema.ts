import type { StandardSchemaV1 } from "@standard-schema/spec";
import { attempt } from "./attempt";

type Result = StandardSchemaV1.Result<unknown>;

type ZodResult = { success: true; data: unknown } | { success: false; error: StandardSchemaV1.FailureResult };

/** What zod 3, zod 4 and zod/mini share. */
interface ZodSchema {
  safeParse(value: unknown): ZodResult;
  safeParseAsync(value: unknown): Promise<ZodResult>;
}

/** zod's standard `validate` tries synchronously and then starts over, which calls a refinement twice. */
function isZod(schema: StandardSchemaV1): schema is StandardSchemaV1 & ZodSchema {
  return schema["~standard"].vendor === "zod" && "safeParseAsync" in schema;
}

const fromZod = (result: ZodResult): Result =>
  result.success ? { value: result.data } : { issues: result.error.issues };

/**
 * zod abandons a refinement's promise when it must answer at once, or when another refinement has thrown. The caller
 * cannot reach that promise, and its rejection would end the process.
 */
function handlingAbandoned<Value>(parse: () => Value): Value {
  // Loaded late, because it would take a tenth of the time that importing `/flows` takes.
  const { promiseHooks } = require("node:v8") as typeof import("node:v8");
  const started: Promise<unknown>[] = [];
  const stop = promiseHooks.onInit((promise) => started.push(promise)) as () => void;
  try {
    return parse();
  } finally {
    stop();
    for (const promise of started) promise.catch(() => {});
  }
}

/** Runs a Standard Schema, once. Rejects with what it throws. */
export async function runSchema(schema: StandardSchemaV1, value: unknown): Promise<Result> {
  if (!isZod(schema)) return schema["~standard"].validate(value);
  return fromZod(await handlingAbandoned(() => schema.safeParseAsync(value)));
}

/** As `runSchema`, for a caller that cannot wait. Gives `undefined` if the schema has no answer at once. */
export function runSchemaSync(schema: StandardSchemaV1, value: unknown): Result | undefined {
  if (isZod(schema)) return attempt(() => fromZod(handlingAbandoned(() => schema.safeParse(value))));
  const result = schema["~standard"].validate(value);
  if (!("then" in result)) return result;
  result.then(undefined, () => {});
  return undefined;
}
