/** One reason for a refusal. */
export interface ProblemEntry {
  /** An RFC 6901 pointer from the saved object to the value at fault, or `""` if no one field is at fault. */
  pointer: string;
  code: string;
  detail: string;
  /**
   * Made fit for JSON: a `BigInt` becomes text, bytes become Base64, a `Set` or `Map` becomes a list, and errors,
   * functions and cycles are left out.
   */
  params: Record<string, unknown>;
}

/**
 * Problem details as in RFC 9457. It names no rule, table or class, and holds no SQL or stack. The exception is a
 * constraint that has no field, which is named.
 */
export interface Problem {
  type: string;
  title: string;
  status: number;
  /** The entries' text if they share one. Otherwise it counts them. */
  detail: string;
  errors: ProblemEntry[];
}

/**
 * The JSON Schema of a `Problem`, in the keywords that OpenAPI 3.0 and 3.1 share.
 *
 * @example
 * ```ts
 * const refused = { description: "Refused", content: { "application/problem+json": { schema: problemSchema } } };
 * ```
 */
export const problemSchema = {
  title: "Problem",
  description: "Why a request was refused, as RFC 9457 problem details.",
  type: "object",
  required: ["type", "title", "status", "detail", "errors"],
  properties: {
    type: { type: "string", format: "uri-reference" },
    title: { type: "string", description: "The name of the status." },
    status: { type: "integer", minimum: 400, maximum: 599 },
    detail: { type: "string" },
    errors: {
      type: "array",
      items: {
        type: "object",
        required: ["pointer", "code", "detail", "params"],
        properties: {
          pointer: {
            type: "string",
            format: "json-pointer",
            description: "The value at fault. Empty if it is the request as a whole.",
          },
          code: { type: "string", description: "Stable, for programs." },
          detail: { type: "string", description: "For people." },
          params: { type: "object", additionalProperties: true, description: "The facts behind the detail." },
        },
      },
    },
  },
};
