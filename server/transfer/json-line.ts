import { FactlineError } from "../../sdk/errors/factline-error.js";
import { invalidField, mapField, quote, within } from "../../sdk/errors/fields.js";

/** A line of a file that is not blank. */
export interface Line {
  number: number;
  text: string;
}

const TIME = /^(\d{4}-\d\d-\d\d)(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d))?$/;

/** Runs `read`, naming the line in whatever it refuses. */
export function onLine<T>(number: number, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof FactlineError ? atLine(number, error) : error;
  }
}

export function atLine(number: number, { reason, message, details }: FactlineError): FactlineError {
  return new FactlineError(reason, `Line ${number}: ${message}`, details);
}

/** One JSON object, whose members are read by type. A member that is null counts as absent. */
export class Members {
  readonly #text: string;
  readonly #values: Record<string, unknown>;
  readonly #unread: Set<string>;

  constructor(values: unknown, text: string = "") {
    if (typeof values !== "object" || values === null || Array.isArray(values)) {
      throw invalidField("value", "must be a JSON object");
    }
    this.#text = text;
    this.#values = values as Record<string, unknown>;
    this.#unread = new Set(Object.keys(values));
  }

  static parse(text: string): Members {
    const refusal = (cause: string): FactlineError =>
      new FactlineError("INVALID_FIELD", `this is not one JSON object: ${cause}.`, { field: "lines" });
    if (text.startsWith("[")) throw refusal("it starts an array; jq -c '.[]' gives each element a line");
    if (!text.trimStart().startsWith("{")) throw refusal(`it reads ${quote(text)}`);
    try {
      return new Members(JSON.parse(text), text);
    } catch (error) {
      const closed = /}\W*$/.test(text.slice(-10));
      throw refusal(closed ? quote((error as Error).message) : "it is cut short, or spread over several lines");
    }
  }

  /** The members that nothing has asked for. */
  get unread(): string[] {
    return [...this.#unread];
  }

  /** Looks at a member and leaves it unread. */
  peek(name: string): unknown {
    return this.#values[name];
  }

  value(name: string): unknown {
    this.#unread.delete(name);
    return this.#values[name] ?? undefined;
  }

  pick(...names: string[]): Record<string, unknown> {
    return Object.fromEntries(names.map((name) => [name, this.value(name)]));
  }

  /** A member's own text, in which no number has been rounded. Only for an object made by `parse`. */
  source(name: string): string | undefined {
    this.#unread.delete(name);
    return Object.hasOwn(this.#values, name) ? memberSources(this.#text).get(name) : undefined;
  }

  text(name: string, fallback?: string): string {
    return checkString(name, this.value(name) ?? fallback);
  }

  texts(name: string): string[] {
    return this.#list(name).map((value) => checkString(name, value));
  }

  whole(name: string, least: number = 0, most: number = Number.MAX_SAFE_INTEGER - 1): number {
    const value = this.value(name);
    if (Number.isInteger(value) && (value as number) >= least && (value as number) <= most) return value as number;
    throw invalidField(name, `must be a whole number from ${least} to ${most}`);
  }

  flag(name: string): boolean {
    const value = this.value(name) ?? false;
    if (typeof value !== "boolean") throw invalidField(name, "must be true or false");
    return value;
  }

  oneOf<const T extends string>(name: string, options: readonly T[]): T {
    const value = this.value(name) as T;
    if (!options.includes(value)) throw invalidField(name, `must be one of ${options.join(", ")}`);
    return value;
  }

  time(name: string): number {
    const text = this.value(name);
    const day = typeof text === "string" ? TIME.exec(text)?.[1] : undefined;
    const time = day ? Date.parse(text as string) : Number.NaN;
    // Date.parse would take 30 February for a day in March.
    const real = !Number.isNaN(time) && new Date(day as string).toJSON()?.startsWith(day as string);
    if (real && /^(?!0000)\d/.test(new Date(time).toISOString())) return time;
    throw invalidField(name, "must be a time with its zone, such as 2030-01-31T09:00:00Z");
  }

  optionalTime(name: string): number | undefined {
    return this.value(name) === undefined ? undefined : this.time(name);
  }

  object<T>(name: string, read: (members: Members) => T): T | undefined {
    const value = this.value(name);
    return value === undefined ? undefined : within(name, () => read(new Members(value)));
  }

  objects<T>(name: string, read: (members: Members) => T): T[] {
    return mapField(name, this.#list(name), (value) => read(new Members(value)));
  }

  #list(name: string): unknown[] {
    const value = this.value(name) ?? [];
    if (!Array.isArray(value)) throw invalidField(name, "must be an array");
    return value;
  }
}

export function checkString(field: string, value: unknown): string {
  if (typeof value !== "string") throw invalidField(field, value === undefined ? "is missing" : "must be a string");
  if (!value.isWellFormed()) throw invalidField(field, "must be valid Unicode");
  return value;
}

/** The text of each member of a JSON object that is known to be valid. Node 20's JSON.parse cannot give it. */
export function memberSources(text: string): Map<string, string> {
  const sources = new Map<string, string>();
  let depth = 0;
  let name: string | undefined;
  let start = 0;
  for (let index = 0; index < text.length; index++) {
    const char = text[index];
    if (char === '"') {
      const open = index++;
      while (text[index] !== '"') index += text[index] === "\\" ? 2 : 1;
      name ??= JSON.parse(text.slice(open, index + 1)) as string;
    } else if (char === "{" || char === "[") depth++;
    else if (depth > 1) depth -= char === "}" || char === "]" ? 1 : 0;
    else if (char === ":") start = index + 1;
    else if ((char === "," || char === "}") && name !== undefined) {
      sources.set(name, text.slice(start, index).trim());
      name = undefined;
    }
  }
  return sources;
}
