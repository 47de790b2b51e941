import { messageOf } from "../flows/errors/message-of";
import { NodeExecutionError } from "../flows/errors/node-execution-error";
import { ModelStateGraphError } from "../graph/model-state-graph-error";
import { InvalidModelError } from "../guard/guard-errors";
import { writeValue } from "./storage/stored-value";
import type { ThreadFailure } from "./thread";

/** What a thread keeps of an error. It can always be stored. */
export function failureFrom(error: unknown): ThreadFailure {
  const failure: ThreadFailure = {
    name: error instanceof Error ? String(error.name) : "Error",
    message: messageOf(error),
  };
  if (error instanceof ModelStateGraphError) failure.code = error.code;
  if (error instanceof NodeExecutionError) failure.nodeName = error.nodeName;
  if (error instanceof InvalidModelError) {
    failure.violations = error.violations.map((violation) => ({
      ...violation,
      entityId: storable(violation.entityId, null),
      params: storable(violation.params, {}),
    }));
  }
  return failure;
}

function storable<Value>(value: Value, otherwise: Value): Value {
  try {
    writeValue("error", value);
    return value;
  } catch {
    return otherwise;
  }
}
