import { invalidField } from "../errors/fields.js";

type Unit = "ms" | "s" | "m" | "h" | "d" | "w";

/** A length of time: milliseconds, or text such as `"500ms"`, `"30s"`, `"15m"`, `"2h"`, `"7d"` or `"1w"`. */
export type Span = number | `${number}${Unit}`;

const UNITS: Record<Unit, number> = { ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5, w: 6048e5 };

/** The span in milliseconds. `Infinity` passes; `field` names the option in the error. */
export function toMillis(span: Span, field: string): number {
  if (typeof span === "number" && span >= 0) return span;
  const match = typeof span === "string" ? /^(\d+(?:\.\d+)?) ?(ms|s|m|h|d|w)$/.exec(span) : null;
  if (match) return Number(match[1]) * UNITS[match[2] as Unit];
  throw invalidField(field, `must be milliseconds or text such as "30s" or "15m", not ${String(span)}`);
}
