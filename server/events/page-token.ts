import { invalidField } from "../../sdk/errors/fields.js";

type Part = "string" | "number";
type Parts<Shape extends readonly Part[]> = { [I in keyof Shape]: Shape[I] extends "string" ? string : number };

/** The sort key of a page's last item, as opaque text. */
export function toPageToken(...parts: (string | number)[]): string {
  return Buffer.from(JSON.stringify(parts)).toString("base64url");
}

/** The parts of a token, or nothing for the empty token of a first page. */
export function fromPageToken<const Shape extends readonly Part[]>(
  token: string,
  ...shape: Shape
): Parts<Shape> | undefined {
  if (token === "") return undefined;
  let parts: unknown;
  try {
    parts = JSON.parse(Buffer.from(token, "base64url").toString());
  } catch {
    parts = undefined;
  }
  if (Array.isArray(parts) && parts.length === shape.length && parts.every((part, i) => fits(part, shape[i]))) {
    return parts as Parts<Shape>;
  }
  throw invalidField("page_token", "must be the next_page_token of an earlier reply");
}

function fits(part: unknown, kind: Part | undefined): boolean {
  if (kind === "number") return Number.isSafeInteger(part);
  return typeof part === "string" && part.isWellFormed() && !part.includes("\0");
}
