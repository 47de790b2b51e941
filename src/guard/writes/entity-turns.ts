/** By entity: the end of the latest work in its turn, until that has come. */
const lastEnds = new WeakMap<object, Promise<unknown>>();

/** Runs `work` once all that was begun earlier for this entity has ended. */
export function inTurnOf<Result>(entity: object, work: () => Promise<Result>): Promise<Result> {
  const running = lastEnds.get(entity)?.then(work) ?? work();
  const forget = (): void => {
    if (lastEnds.get(entity) === end) lastEnds.delete(entity);
  };
  const end: Promise<void> = running.then(forget, forget);
  lastEnds.set(entity, end);
  return running;
}
