import { types } from "node:util";
import type { Driver, ValueTransformer } from "typeorm";
import { attempt } from "../../base/attempt";
import type { ColumnMetadata, Dialect } from "../../database/internal";
import { copyJson, copyValue, isExactCopy, NOT_JSON, sameValue } from "../../rules/plain-value";
import { spellNumber } from "../../rules/spell-number";
import { copyInstance, isData, isTransparent } from "./instance-copy";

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

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
/** With no warning, databases drop spaces past a column's length, end text at a NUL and replace half a character. */
const MAY_BE_RESPELT = / $|[\0\p{Surrogate}]/u;

export type Kind = keyof typeof KINDS | "other";

/** How the values of one column are compared and copied: by what would be stored, not by how they are spelt. */
export class ColumnValues {
  readonly kind: Kind;
  readonly isNumeric: boolean;
  private readonly isPadded: boolean;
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
    this.isPadded = /^(n|national )?char(acter)?$/.test(type);
    this.transformers = [column.transformer ?? []].flat();
  }

  same(one: unknown, other: unknown): boolean {
    if (one === other) return true;
    if (one === undefined || other === undefined) return false;
    if (this.transformers.length === 0 && !this.column.isArray) {
      // The common answers, without spelling out either value.
      if (typeof one === "string" && typeof other === "string" && this.kind === "text") return false;
      if (one instanceof Date && other instanceof Date && this.kind === "instant" && one.getTime() === other.getTime())
        return true;
      if (this.kind === "json" && isExactCopy(one, other)) return true;
    }
    const isAlike = (): boolean => isTransparent(one) && isTransparent(other) && sameValue(one, other);
    const looksSame = this.transformers.length > 0 && isAlike();
    // A transformer may give another result each time, as encryption does, so equal data is equal without it.
    if (looksSame && isData(one) && isData(other)) return true;
    try {
      const stored = this.canonical(one);
      // Instances may differ in their class, or in what no property shows. Their looks count only if `to` cannot tell.
      return sameValue(stored, this.canonical(other)) || (looksSame && !sameValue(stored, this.canonical(one)));
    } catch {
      // A transformer's `to` need not take what its `from` gives.
      return isAlike();
    }
  }

  /** Whether TypeORM counts these as different for their spelling alone, as it does `"3"` and `3`. */
  isRespelt(given: unknown, stored: unknown): boolean {
    const isComparedAsItIs = this.isNumeric || ["boolean", "text", "uuid", "enum"].includes(this.kind);
    return isComparedAsItIs && this.transformers.length === 0 && typeof given !== "object" && given !== stored;
  }

  /** A copy that changes made in place do not reach. An instance that cannot be copied faithfully is given back. */
  copy(value: unknown): unknown {
    if (typeof value !== "object" || value === null) return value;
    const json = this.kind === "json" ? copyJson(value) : NOT_JSON;
    if (json !== NOT_JSON) return json;
    if (value instanceof Date || isData(value)) return copyValue(value);
    const copy =
      this.transformers.length > 0
        ? this.throughTransformers(value)
        : this.kind === "json" && attempt(() => asJson(value));
    if (copy) return copy;
    const lookalike = isTransparent(value) ? copyInstance(value) : value;
    return this.transformers.length === 0 || this.same(lookalike, value) ? lookalike : value;
  }

  /** Whether the database holds a date that stands for an invalid one, or other text than a transformer made of this value. */
  wasAltered(value: unknown, stored: unknown): boolean {
    if (this.kind === "instant" || this.kind === "calendar") return isZeroDate(stored);
    const isText = this.kind === "text" || this.kind === "enum" || this.isPadded;
    if (this.transformers.length === 0 || !isText || typeof stored !== "string") return false;
    const [sent, again] = [0, 1].map(() => attempt(() => this.transform(value)));
    if (typeof sent !== "string" || sent !== again) return false;
    return this.isPadded ? sent.trimEnd() !== stored.trimEnd() : sent !== stored;
  }

  get isReadAsText(): boolean {
    const isBig = this.kind === "decimal" || this.column.type === "bigint" || this.column.type === "int8";
    return isBig && this.dialect.readsBigNumbersAsText;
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
        return typeof value === "string" && UUID.test(value);
      case "text":
        return typeof value === "string" && !MAY_BE_RESPELT.test(value);
      default:
        return false;
    }
  }

  /**
   * A value in the form in which SQL can tell whether the column would load as just that: its text, or its time.
   * `undefined` for one that no load gives, or whose text the database may spell in several ways.
   */
  comparable(value: unknown): string | Date | null | undefined {
    if (this.transformers.length > 0) return undefined;
    if (value === null) return null;
    if (this.column.isArray) return undefined;
    switch (this.kind) {
      case "integer":
      case "decimal":
        return typeof value === (this.isReadAsText ? "string" : "number") ? String(value as number) : undefined;
      case "float":
        return typeof value === "number" && hasNoExponent(value) ? String(value) : undefined;
      case "boolean":
      case "enum":
        return this.isKept(value) ? String(value as string) : undefined;
      case "instant":
        return value instanceof Date && !Number.isNaN(value.getTime()) ? value : undefined;
      case "calendar":
      case "text":
      case "uuid":
        return typeof value === "string" ? value : undefined;
      default:
        return undefined;
    }
  }

  /** Whether the column can take the time. One of another type needs a transformer that makes something of a Date. */
  get takesTime(): boolean {
    if (this.transformers.length === 0) return this.holdsDates;
    const stored = attempt(() => this.transform(this.timeValue(Date.now()))) ?? null;
    return stored !== null && !Number.isNaN(stored) && (this.holdsDates || !types.isDate(stored));
  }

  /** A time as the entity holds it: cut to the column's precision, and as a date column's transformer would load it. */
  timeValue(ms: number): unknown {
    const time = this.roundTime(ms);
    return this.holdsDates && this.transformers.length > 0 ? this.driver.prepareHydratedValue(time, this.column) : time;
  }

  private get holdsDates(): boolean {
    return this.kind === "instant" || this.column.type === "date";
  }

  /** Whether this is a time that the column holds with nothing cut off. */
  isRoundedTime(value: unknown): boolean {
    if (this.kind !== "instant" || this.transformers.length > 0 || !types.isDate(value)) return false;
    return this.roundTime(value.getTime()).getTime() === value.getTime();
  }

  /** A time, cut to what the column holds. */
  private roundTime(ms: number): Date {
    const isCoarse = this.kind === "instant" && !this.dialect.keepsMilliseconds(this.column);
    return new Date(isCoarse ? ms - (ms % 10 ** (3 - (this.column.precision ?? 0))) : ms);
  }

  /** Whether the rules must see the stored value too, when it turns out not to be the one given. */
  get driftMatters(): boolean {
    return this.isNumeric || (this.transformers.length === 0 && this.kind !== "instant" && this.kind !== "calendar");
  }

  /** A new instance from `from`, if it makes one that stands for the same. The two need not be each other's inverse. */
  private throughTransformers(value: object): unknown {
    const { driver, column, transformers } = this;
    const ways = [
      (): unknown =>
        transformers.reduceRight(
          (stored, transformer): unknown => transformer.from(stored),
          copyValue(this.transform(value)),
        ),
      (): unknown => driver.prepareHydratedValue(copyValue(driver.preparePersistentValue(value, column)), column),
    ];
    for (const way of ways) {
      const copy = attempt(way);
      const isOfItsClass = copy && Object.getPrototypeOf(copy) === Object.getPrototypeOf(value);
      if (isOfItsClass && sameValue(copy, value) && this.same(copy, value)) return copy;
    }
    return undefined;
  }

  /** A `to` may change what it is given, as one that sorts a list does. */
  private transform(value: unknown): unknown {
    if (this.transformers.length === 0) return value;
    return this.transformers.reduce((result, transformer) => transformer.to(result), copyValue(value));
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

function asJson(value: unknown): unknown {
  return JSON.parse(JSON.stringify(value) ?? "null");
}

/** Drivers give MariaDB's 0000-00-00 as text, as an invalid Date, or as a day in 1899. */
function isZeroDate(stored: unknown): boolean {
  return types.isDate(stored) ? !(stored.getFullYear() >= 1900) : String(stored).startsWith("0000-");
}

/** As a database spells a float of either size. */
function hasNoExponent(value: number): boolean {
  return value === 0 || (Math.abs(value) >= 1e-4 && Math.abs(value) < 1e6);
}

function decimalPlaces(value: unknown): number {
  return spellNumber(String(value)).split(".")[1]?.length ?? 0;
}
