import { attempt } from "../base/attempt";
import { causesOf } from "../base/error-causes";
import { failedNodeOf } from "../base/failed-node";
import { messageOf } from "../base/message-text";
import { NodeExecutionError } from "../flows/index";
import { thrownByNode } from "../flows/internal";
import { ModelStateGraphError } from "../base/model-state-graph-error";
import { InvalidModelError } from "../guard/index";
import { writeValue } from "./storage/stored-value";
import type { ThreadFailure } from "./thread";

/** Both keep a failure within what any server takes in one statement. */
const LONGEST_MESSAGE = 65_536;
const LONGEST_VIOLATIONS = 262_144;

/** What a thread keeps of an error. It can always be stored. */
export function failureFrom(error: unknown): ThreadFailure {
  const failure: ThreadFailure = {
    name: error instanceof Error ? String(error.name) : "Error",
    message: messageOf(error).slice(0, LONGEST_MESSAGE),
    // The message quotes what the node threw already.
    ...causesOf(thrownByNode(error)),
  };
  if (error instanceof ModelStateGraphError) failure.code = error.code;
  const rootNodeName = failedNodeOf(error);
  const nodeName = error instanceof NodeExecutionError ? error.nodeName : rootNodeName;
  if (nodeName !== undefined) failure.nodeName = nodeName;
  if (rootNodeName !== undefined && rootNodeName !== nodeName) failure.rootNodeName = rootNodeName;
  if (error instanceof InvalidModelError) {
    let length = 0;
    failure.violations = error.violations
      .map((violation) => ({
        ...violation,
        message: violation.message.slice(0, LONGEST_MESSAGE),
        entityId: storable(violation.entityId, null),
        params: storable(violation.params, {}),
      }))
      .filter((violation) => (length += writeValue("error", violation).length) <= LONGEST_VIOLATIONS);
  }
  return failure;
}

function storable<Value>(value: Value, otherwise: Value): Value {
  return attempt(() => writeValue("error", value).length <= LONGEST_MESSAGE) ? value : otherwise;
}
