const log = (error: unknown): void => console.error("model-state-graph:", error);

/** Tells an `onError` option of a failure that has no caller left to reject. It is logged if that is absent or fails. */
export function reportError(error: unknown, onError: ((error: unknown) => unknown) | undefined): void {
  (async () => (onError ?? log)(error))().catch(log);
}
