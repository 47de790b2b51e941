/** A logger for a DataSource, and a way to learn what it sends for some work. */
export function statementCounter() {
  const sent: string[] = [];
  const logger = new Proxy({}, { get: (_target, name) => (sql: string) => name === "logQuery" && sent.push(sql) });
  return {
    source: { logger },
    async of(work: () => Promise<unknown>) {
      sent.length = 0;
      await work();
      // On sql.js TypeORM asks this for each row of an INSERT.
      return sent.filter((sql) => sql !== "SELECT last_insert_rowid()");
    },
  };
}

/** Numbers from 0 up to a bound, which follow from the seed alone. */
export function seeded(seed: number) {
  let state = seed;
  const below = (bound: number) => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return Math.floor((state / 2 ** 32) * bound);
  };
  return { below, pick: <Item>(items: readonly Item[]) => items[below(items.length)]! };
}
