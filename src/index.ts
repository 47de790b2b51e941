export { InvalidArgumentError } from "./graph/invalid-argument-error";
export { InvalidGraphError } from "./graph/invalid-graph-error";
export { ModelStateGraphError } from "./graph/model-state-graph-error";
