import { hash } from "../../../base/hash";
import type { RowComparison } from "../row-comparison";

/** Bits of `pg_trigger.tgtype`. */
const [FOR_EACH_ROW, BEFORE, ON_UPDATE] = [1, 2, 16];

export const postgresComparison: RowComparison = {
  // PostgreSQL spells a list of texts in JSON just as JavaScript does.
  hasTexts: (columns, texts, bind) =>
    `sha256(convert_to(to_json(ARRAY[${columns.join("::text, ")}::text])::text, 'UTF8')) = ${bind(`\\x${hash(texts)}`)}`,

  hasTime: (column, time, bind) => `date_trunc('milliseconds', ${column}) = ${bind(time)}`,

  // A BEFORE trigger may skip a row that matched, and a statement's trigger fires although none did.
  updatesPlainly: (tablePath, bind) =>
    `EXISTS (SELECT FROM pg_class c WHERE c.oid = to_regclass(${bind(tablePath)}) AND c.relkind = 'r' ` +
    "AND NOT c.relhassubclass AND NOT c.relhasrules AND NOT EXISTS (SELECT FROM pg_trigger t WHERE t.tgrelid = c.oid " +
    `AND t.tgtype & ${ON_UPDATE} > 0 AND t.tgtype & ${FOR_EACH_ROW | BEFORE} <> ${FOR_EACH_ROW}))`,
};
