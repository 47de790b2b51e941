const COUNTS = 36 ** 3;
const randomPart = (): string => Math.random().toString(36).slice(2, 10).padEnd(8, "0");

let time = 0;
let count = 0;
let prefix = "";
let suffix = "";

/** 20 letters and digits. Ids from one process sort in the order in which they were made. */
export function uniqueId(): string {
  const now = Date.now();
  if (now > time || ++count === COUNTS) {
    time = Math.max(now, time + 1);
    count = 0;
    prefix = time.toString(36).padStart(9, "0");
    suffix = randomPart();
  }
  return prefix + count.toString(36).padStart(3, "0") + suffix;
}

/** Whether `uniqueId` gave `id` after `since` and before `until`. */
export function isMadeBetween(id: string, since: string, until: string): boolean {
  return id.length === since.length && id > since && id < until;
}
