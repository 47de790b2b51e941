/** LangChain's `CallbackManager`. */
interface Manager {
  readonly handlers: object[];
  readonly inheritableHandlers?: object[];
  copy?(handlers: object[]): object;
}

/** Both sets of callbacks, each a list or a manager, with no handler twice. A manager in `more` decides the parent run. */
export function withHandlers(callbacks: object | undefined, more: object): object {
  if (!callbacks) return more;
  const [base, other] = Array.isArray(more) ? [callbacks, more] : [more, callbacks];
  const handlersOf = (given: object): object[] =>
    Array.isArray(given) ? (given as object[]) : ((given as Manager).inheritableHandlers ?? []);
  const known = Array.isArray(base) ? (base as object[]) : ((base as Manager).handlers ?? []);
  const added = handlersOf(other).filter((handler) => !known.includes(handler));
  return (base as Manager).copy?.(added) ?? [...known, ...added];
}
