import { groupBy } from "../../base/group-by";
import type { Row } from "../tables/guarded-table";
import type { Insertion } from "./insertion";

/** The insertion that each new row came from. Both are in the statement's order, but some made no row. */
export function pairInOrder(insertions: readonly Insertion[], rows: readonly Row[]): readonly Insertion[] {
  if (insertions.length <= rows.length) return insertions;
  const search = new Search(insertions);
  let next = 0;
  return rows.map((row, done) => {
    next = search.take(row, next, insertions.length - (rows.length - done));
    return insertions[next++]!;
  });
}

/** The same for rows in any order. */
export function pairByValues(insertions: readonly Insertion[], rows: readonly Row[]): readonly Insertion[] {
  const search = new Search(insertions);
  return rows.slice(0, insertions.length).map((row) => insertions[search.take(row, 0, insertions.length - 1)]!);
}

/** The kinds of value that a row gives back as they were given, and that have one spelling. */
const EXACT = new Set(["integer", "text", "uuid", "enum"]);

/** Compares a row only with the insertions that have its exact values, or the time would grow by the square of the rows. */
class Search {
  private readonly taken = new Set<number>();
  /** The columns to which every insertion gives such a value, or null. */
  private readonly exact: string[];
  /** Positions, the first one last, so that those that are used up come off the end. */
  private readonly all: number[];
  private readonly alike: Map<string, number[]>;

  constructor(private readonly insertions: readonly Insertion[]) {
    this.exact = [...(insertions[0]?.assignments.keys() ?? [])].filter((name) =>
      insertions.every(({ model, values, assignments }) => {
        const place = model.shape.columnNamed(name);
        if (!place || !EXACT.has(place.values.kind) || place.column.getEntityValue(values) === undefined) return false;
        const value = assignments.get(name);
        // Big numbers are given as text.
        return place.values.isKept(typeof value === "string" && place.values.isReadAsText ? 0 : value);
      }),
    );
    this.all = [...insertions.keys()].reverse();
    this.alike = groupBy(this.all, (at) => this.textOf((name) => insertions[at]!.assignments.get(name)));
  }

  /** The first position from `first` to `last` that is most like the row. No position is given twice, and `first` only grows. */
  take(row: Row, first: number, last: number): number {
    const text = this.textOf((name) => row.model.shape.columnValue(row.beforeListeners ?? row.values, name));
    // A trigger may have changed any value.
    const at = this.nearest(this.alike.get(text) ?? [], row, first, last) ?? this.nearest(this.all, row, first, last)!;
    this.taken.add(at);
    return at;
  }

  private nearest(positions: number[], row: Row, first: number, last: number): number | undefined {
    while (positions.at(-1)! < first || this.taken.has(positions.at(-1)!)) positions.pop();
    if (positions.length === 1) return positions[0]! <= last ? positions[0] : undefined;
    let [best, least]: [number | undefined, number] = [undefined, Infinity];
    for (let next = positions.length - 1; next >= 0 && positions[next]! <= last && least > 0; next--) {
      const at = positions[next]!;
      const distance = this.taken.has(at) ? Infinity : this.insertions[at]!.distanceTo(row);
      if (distance < least) [best, least] = [at, distance];
    }
    return best;
  }

  private textOf(valueOf: (name: string) => unknown): string {
    const { shape } = this.insertions[0]!.model;
    return JSON.stringify(this.exact.map((name) => shape.columnNamed(name)!.values.canonical(valueOf(name))));
  }
}
