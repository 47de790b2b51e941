import { attempt } from "../../base/attempt";
import { rootOf } from "../../database/internal";
import type { Key, RowFilter, StatusField } from "../../guard/internal";
import { idsMeant } from "../visit";
import type { Visit } from "../visit";

/** Limits a field's rows to the visitor's tenant's. */
export function rowScope({ tenant, tenantField }: Visit, { metadata, properties }: StatusField): RowFilter {
  if (tenant === undefined) return {};
  const named =
    typeof tenantField === "object" ? (tenantField[metadata.name] ?? tenantField[rootOf(metadata).name]) : tenantField;
  const path = (named === undefined ? ["tenantId", "tenant"] : [named]).find((one) =>
    properties.some((property) => property.path === one && property.columns.length === 1),
  );
  return { having: { path, text: tenant } };
}

/** Whether there is no telling which rows are the tenant's. Then none is shown. */
export const lacksTenantField = ({ having }: RowFilter): boolean => having !== undefined && having.path === undefined;

/** A tenant is not told whether a row is gone or is another's. */
export const goneText = ({ tenant }: Visit): string =>
  tenant === undefined ? "has been deleted" : "has been deleted, or is not this tenant's";

/** A row's history, work and threads that were written with no tenant are there, but are not shown to one. */
export const forTenant = ({ tenant }: Visit): string => (tenant === undefined ? "" : " for this tenant");

/** The keys that someone may mean who typed or pasted this, the exact one first. */
export function keysMeant(field: StatusField, id: string): Key[] {
  return idsMeant(id).flatMap((one) => {
    const key = keyFrom(field, one);
    return key ? [key] : [];
  });
}

/** The reverse of `idOf`, or `undefined` if no row can have such a key. */
export function keyFrom({ key }: StatusField, id: string): Key | undefined {
  const parts = partsOf(id, key.columns.length);
  const fits = parts.length === key.columns.length && key.fits(parts) && !parts.join().includes("\0");
  return fits ? key.fromText(JSON.stringify(parts)) : undefined;
}

function partsOf(id: string, length: number): string[] {
  if (length === 1) return [id];
  const parts = attempt((): unknown => JSON.parse(id));
  // People type a composite key with commas alone.
  return Array.isArray(parts) ? parts.map(String) : id.split(",").map((part) => part.trim());
}

/** Whether the table has this row within the scope, as whichever of its classes. */
export async function hasRow({ family }: StatusField, scope: RowFilter, key: Key): Promise<boolean> {
  for (const member of family) if ((await member.list({ ...scope, key }, 1)).length > 0) return true;
  return false;
}
