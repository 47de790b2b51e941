/** Whether this is a Date that every database can store and compare. */
export function isStorableTime(time: Date | undefined): boolean {
  const year = time?.getUTCFullYear?.() ?? NaN;
  return year >= 1970 && year <= 9998;
}
