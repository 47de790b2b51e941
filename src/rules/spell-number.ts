/** `007`, `7.00` and `0.7e1` all become `7`, without going through a float. Text that is no number stays as it is. */
export function spellNumber(text: string): string {
  if (/^[1-9]\d*(\.\d*[1-9])?$/.test(text)) return text;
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
