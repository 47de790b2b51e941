/* What the inspector, NestJS and the test kit may ask of workers/, beside its public API. */

// The workers of a DataSource. Their `find`, `listOf`, `listOfThreads` and `listByTime` read work for display, and `advance` passes time.
export { workersOf } from "./workers";
export type { Workers } from "./workers";

// Where a page of `listByTime` ends.
export { TIMED_WORK_CURSOR, workCursor } from "./storage/work-by-time";
