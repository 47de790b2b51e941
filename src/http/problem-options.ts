import type { IncomingHttpHeaders } from "node:http";
import { ANYTHING, FUNCTION, wholeNumber } from "../base/expectations";
import { checkArgument, checkOptions, isRecord } from "../base/option-checks";
import type { Expected, OptionTable } from "../base/option-checks";

/**
 * Gives the text for a code. If it gives none, gives the code back or throws, the original text is used.
 *
 * `language` is the best tag of `Accept-Language`, such as `de-CH`, or what `toProblem` was given. The text that counts
 * several entries has the code `invalid_model` and the param `total`.
 */
export type Translate = (
  code: string,
  params: Record<string, unknown>,
  language: string | undefined,
  original: { readonly field: string | null; readonly message: string },
) => string | null | undefined;

export interface ProblemOptions {
  readonly translate?: Translate | undefined;
  /**
   * Another status for a code, from 400 to 599, such as `{ not_owner: 403 }`. Among several entries the first mapped
   * status wins, then 409, and 422 comes last.
   */
  readonly statuses?: Readonly<Record<string, number>> | undefined;
}

/** What the frameworks' requests have in common. */
export interface HttpRequest {
  readonly headers: IncomingHttpHeaders;
}

const STATUSES: Expected = {
  text: "codes to statuses from 400 to 599",
  fits: (value) => isRecord(value) && Object.values(value).every(wholeNumber(400, 599).fits),
};

export function checkProblemOptions(caller: string, options: ProblemOptions, more: OptionTable = {}): void {
  checkOptions(caller, options, { translate: FUNCTION, statuses: ANYTHING, ...more });
  const { statuses = {} } = options;
  checkArgument("statuses", statuses, STATUSES, `${caller}: \`statuses\` must map`);
}
