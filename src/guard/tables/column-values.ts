import { types } from "node:util";
import type { Driver, ValueTransformer } from "typeorm";
import type { Dialect } from "../../database/dialect";
import type { ColumnMetadata } from "../../database/typeorm-internals";
import { copyValue, isPlainObject, sameValue } from "../../rules/plain-value";

const KINDS = {
  integer: /^(unsigned big |(tiny|small|medium|big))?int(eger|[248])?$/,
  decimal: /^(decimal|numeric|dec|fixed)$/,
  float: /^(float[48]?|real|double( precision)?)$/,
  boolean: /^bool(ean)?$/,
  instant: /^(datetime|timestamp(tz| with(out)? time zone)?)$/,
  calendar: /^(date|time)$/,
  json: /^(jsonb?|simple-json)$/,
  list: /^(simple-array|set)$/,
  uuid: /^uuid$/,
  enum: /^(simple-)?enum$/,
  text: /^(n?varchar|character varying|varying character|(tiny|medium|long|ci)?text|clob)$/,
  bytes: /^(bytea|(var)?binary|(tiny|medium|long)?blob)$/,
};

export type Kind = keyof typeof KINDS | "other";

/** How the values of one column are compared and copied: by what would be stored, not by how they are spelt. */
export class ColumnValues {
  readonly kind: Kind;
  readonly isNumeric: boolean;
  private readonly transformers: ValueTransformer[];

  constructor(
    private readonly column: ColumnMetadata,
    private readonly driver: Driver,
    private readonly dialect: Dialect,
  ) {
    const type = typeof column.type === "string" ? column.type : driver.normalizeType(column);
    const kind = Object.entries(KINDS).find(([, pattern]) => pattern.test(type))?.[0] as Kind | undefined;
    this.kind = column.type === Boolean ? "boolean" : (kind ?? "other");
    this.isNumeric = ["integer", "decimal", "float"].includes(this.kind);
    this.transformers = [column.transformer ?? []].flat();
  }

  same(one: unknown, other: unknown): boolean {
    if (one === other) return true;
    if (one === undefined || other === undefined) return false;
    // A transformer may give another result each time, as encryption does, so equal data is equal without it.
    if (this.transformers.length > 0 && isData(one) && isData(other) && sameValue(one, other)) return true;
    return sameValue(this.canonical(one), this.canonical(other));
  }

  /** A copy that changes made in place do not reach. */
  copy(value: unknown): unknown {
    if (typeof value !== "object" || value === null) return value;
    if (this.transformers.length > 0 && !isData(value)) {
      return this.transformers.reduceRight(
        (stored, transformer): unknown => transformer.from(stored),
        copyValue(this.transform(value)),
      );
    }
    return this.kind === "json" && !isData(value) ? asJson(value) : copyValue(value);
  }

  /** One spelling for each stored value. */
  canonical(given: unknown): unknown {
    if (this.kind === "calendar" && !this.column.isArray) return this.driver.preparePersistentValue(given, this.column);
    const value = this.transform(given);
    return this.column.isArray && Array.isArray(value) ? value.map((item) => this.spell(item)) : this.spell(value);
  }

  /** Whether the database is sure to give this value back as it is. If not, the row is read again after a write. */
  isKept(value: unknown): boolean {
    const { column, dialect } = this;
    if (this.transformers.length > 0) return false;
    if (value === null || this.kind === "json") return true;
    if (column.isArray) return false;
    switch (this.kind) {
      case "integer":
        return Number.isSafeInteger(value);
      case "decimal":
      case "float":
        if (!Number.isFinite(value)) return false;
        return dialect.keepsNumbers(column) || (this.kind === "decimal" && decimalPlaces(value) <= (column.scale ?? 0));
      case "boolean":
        return typeof value === "boolean";
      case "instant":
        return types.isDate(value) && dialect.keepsMilliseconds(column);
      case "enum":
        return column.enum?.includes(value as string) ?? false;
      case "uuid":
      case "text":
        return typeof value === "string";
      default:
        return false;
    }
  }

  /** Whether the rules must see the stored value too, when it turns out not to be the one given. */
  get driftMatters(): boolean {
    return this.isNumeric || (this.transformers.length === 0 && this.kind !== "instant" && this.kind !== "calendar");
  }

  private transform(value: unknown): unknown {
    return this.transformers.reduce((result, transformer) => transformer.to(result), value);
  }

  private spell(value: unknown): unknown {
    if (value === null || value === undefined) return null;
    if (this.kind === "json") return asJson(value);
    if (this.kind === "list") return Array.isArray(value) ? value.join(",") : value;
    if (this.kind === "instant")
      return types.isDate(value) ? value.getTime() : new Date(value as string).getTime() || value;
    if (typeof value !== "string" && typeof value !== "number" && typeof value !== "bigint") {
      return typeof value === "boolean" && this.isNumeric ? String(Number(value)) : value;
    }
    if (this.kind === "boolean") return value === 0 || value === 1 ? value === 1 : value;
    if (this.isNumeric) return Number.isSafeInteger(value) ? String(value) : spellNumber(String(value));
    return this.kind === "uuid" && this.dialect.ignoresUuidCase ? String(value).toLowerCase() : String(value);
  }
}

/** Whether all of a value can be seen from outside. An instance of a class may hide its state. */
function isData(value: unknown): boolean {
  if (typeof value !== "object" || value === null || types.isDate(value) || types.isUint8Array(value)) return true;
  return (Array.isArray(value) || isPlainObject(value)) && Object.values(value).every(isData);
}

function asJson(value: unknown): unknown {
  return JSON.parse(JSON.stringify(value) ?? "null");
}

/** `007`, `7.00` and `0.7e1` all become `7`, without going through a float. Text that is no number stays as it is. */
function spellNumber(text: string): string {
  const [, sign, whole = "", fraction = "", exponent = "0"] =
    /^\s*([+-]?)(\d*)\.?(\d*)(?:e([+-]?\d{1,3}))?\s*$/i.exec(text) ?? [];
  if (whole + fraction === "") return text;
  const point = whole.length + Number(exponent);
  const digits = ("0".repeat(Math.max(0, -point)) + whole + fraction).padEnd(point, "0");
  const before = digits.slice(0, Math.max(0, point)).replace(/^0+/, "") || "0";
  const after = digits.slice(Math.max(0, point)).replace(/(?<!0)0+$/, "");
  const magnitude = after ? `${before}.${after}` : before;
  return sign === "-" && magnitude !== "0" ? `-${magnitude}` : magnitude;
}

function decimalPlaces(value: unknown): number {
  return spellNumber(String(value)).split(".")[1]?.length ?? 0;
}
