import { quote } from "../graph/message-text";
import { ModelStateGraphError } from "../graph/model-state-graph-error";

/** The command cannot do what it was asked. It ends with this one line and exit code 2. */
export class CallError extends ModelStateGraphError {
  constructor(message: string, options?: { cause?: unknown }) {
    super("wrong_call", message, options);
  }
}

export function noGuardIn(fileName: string): CallError {
  return new CallError(`The DataSource of ${quote(fileName)} has no guard. Call createGuard(dataSource) in that file.`);
}

/** What an error says, on one line. */
export function causeOf(error: unknown): string {
  const { message, errors, code } = Object(error) as { message?: unknown; errors?: unknown; code?: unknown };
  // Node reports a host with several addresses as an error that has no message of its own.
  if (!message && Array.isArray(errors)) return errors.map(causeOf).join(", ");
  const text = [message, code].find((part) => typeof part === "string" && part !== "") ?? String(error);
  return (text as string)
    .replace(/\nRequire stack:[^]*/, "")
    .replace(/\s*\n\s*/g, " ")
    .trim();
}
