import { FactlineError } from "./factline-error.js";

/** `cause` finishes a sentence that starts with the field's name. */
export function invalidField(field: string, cause: string): FactlineError {
  return new FactlineError("INVALID_FIELD", `${field} ${cause}.`, { field });
}

export function limitExceeded(field: string, actual: number, limit: number, unit: string): FactlineError {
  const message = `${field} holds ${actual} ${unit}, and the limit is ${limit}. Send less.`;
  return new FactlineError("LIMIT_EXCEEDED", message, { field, limit });
}

/** Puts `parent` before the field that an error names. Paths are built only on failure, off the hot path. */
export function under(parent: string, error: unknown): unknown {
  if (!(error instanceof FactlineError) || error.details.field === undefined) return error;
  const details = { ...error.details, field: `${parent}.${error.details.field}` };
  return new FactlineError(error.reason, `${parent}.${error.message}`, details);
}

/** Runs `convert`, naming `field` as the parent of whatever field it refuses. */
export function within<T>(field: string, convert: () => T): T {
  try {
    return convert();
  } catch (error) {
    throw under(field, error);
  }
}

/** Maps a list, naming `field[index]` as the parent of whatever field is refused. */
export function mapField<T, U>(field: string, items: readonly T[], convert: (item: T) => U): U[] {
  const converted: U[] = [];
  try {
    for (const item of items) converted.push(convert(item));
  } catch (error) {
    throw under(`${field}[${converted.length}]`, error);
  }
  return converted;
}

/** A user's text as it stands in a message: quoted, short, and with no control character left to act on a terminal. */
export function quote(text: string): string {
  const short = text.length > 80 ? `${text.slice(0, 80)}…` : text;
  return JSON.stringify(short).replace(/\p{Cc}/gu, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}
