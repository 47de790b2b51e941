export { InvalidArgumentError } from "../base/invalid-argument-error";
export { inspectorEntities } from "./actions/action-entity";
export { createInspector } from "./inspector";
export type { Inspector } from "./inspector";
export type { InspectorAction, InspectorOptions, Redact } from "./inspector-options";
