import type { StandardSchemaV1 } from "@standard-schema/spec";
import { isRecord, pathOf, runSchema } from "./fields.js";

const ISO_TIME = /^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d))?$/;

/** Each round mends one level of nesting. */
const ROUNDS = 4;

/**
 * Runs a schema on plain JSON that came with no note of its types. Where the schema refuses a value that could
 * stand for something richer, such as an ISO time for a `Date`, it gets that instead.
 */
export function runLeniently(name: string, schema: StandardSchemaV1, value: unknown): StandardSchemaV1.Result<unknown> {
  const first = runSchema(name, schema, value);
  if (!first.issues) return first;
  const root = { value: structuredClone(value) };
  let result: StandardSchemaV1.Result<unknown> = first;
  for (let round = 0; result.issues && round < ROUNDS; round++) {
    const paths = new Map(result.issues.map(pathOf).map((path) => [path.map(String).join("\0"), path]));
    for (const path of paths.values()) enrich(root, ["value", ...path]);
    result = runSchema(name, schema, root.value);
  }
  return result.issues ? first : result;
}

function enrich(root: object, path: PropertyKey[]): void {
  let parent = root as Record<PropertyKey, unknown>;
  for (const [depth, key] of path.entries()) {
    if (typeof parent !== "object" || parent === null || !Object.hasOwn(parent, key)) return;
    if (depth === path.length - 1) parent[key] = richer(parent[key]);
    else parent = parent[key] as typeof parent;
  }
}

function richer(value: unknown): unknown {
  // Other languages write null for what is absent.
  if (value === null) return undefined;
  if (typeof value === "string" && ISO_TIME.test(value)) return new Date(value);
  if (typeof value === "string" ? /^-?\d{1,1000}$/.test(value) : Number.isSafeInteger(value)) {
    return BigInt(value as string);
  }
  if (Array.isArray(value)) return new Set(value);
  if (value instanceof Set) {
    return [...value].every((entry) => Array.isArray(entry) && entry.length === 2) ? new Map(value) : value;
  }
  return isRecord(value) && value.constructor === Object ? new Map(Object.entries(value)) : value;
}
