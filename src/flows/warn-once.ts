const MOST_WARNINGS = 100;

/** Gives a process warning, unless `warned` has it already, or is full because its texts come from outside. */
export function warnOnce(warned: Set<string>, code: string, message: string): void {
  if (warned.has(message) || warned.size >= MOST_WARNINGS) return;
  warned.add(message);
  process.emitWarning(message, { type: "ModelStateGraphWarning", code });
}
