import type { StandardSchemaV1 } from "@standard-schema/spec";
import { invalidField } from "../errors/fields.js";

/** A message's fields: a Standard Schema for each, from any validation library. */
export type Fields = Record<string, StandardSchemaV1>;

/** What is wrong, by the path of the field: `{ "items.0.count": ["Too small"] }`. The path `""` is the whole. */
export type Issues = Record<string, string[]>;

export type Data = Record<string, unknown>;

export type Flat<T> = { [K in keyof T]: T[K] } & {};

type WithOptionals<T> = Flat<
  { -readonly [K in keyof T as undefined extends T[K] ? never : K]: T[K] } & {
    -readonly [K in keyof T as undefined extends T[K] ? K : never]?: T[K];
  }
>;

export type InputOf<F extends Fields> = WithOptionals<{ [K in keyof F]: StandardSchemaV1.InferInput<F[K]> }>;
export type OutputOf<F extends Fields> = WithOptionals<{ [K in keyof F]: StandardSchemaV1.InferOutput<F[K]> }>;

export type FieldList = readonly (readonly [name: string, schema: StandardSchemaV1])[];

export type Checked = { data: Data; issues?: undefined } | { issues: Issues };

export function listFields(type: string, fields: Fields): FieldList {
  if (typeof fields !== "object" || fields === null || "~standard" in fields) {
    throw invalidField(
      "fields",
      `of ${type} must be a Standard Schema each, as in { name: z.string() } or a schema's .shape`,
    );
  }
  const list = Object.entries(fields);
  for (const [name, schema] of list) {
    if (typeof schema?.["~standard"]?.validate !== "function") {
      throw invalidField(`${type}.${name}`, "must be a Standard Schema; give fields as { name: z.string() }");
    }
  }
  return list;
}

export function isRecord(value: unknown): value is Data {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Uint8Array);
}

export function runSchema(name: string, schema: StandardSchemaV1, value: unknown): StandardSchemaV1.Result<unknown> {
  const result = schema["~standard"].validate(value);
  if (!(result instanceof Promise)) return result;
  result.catch(() => {});
  throw invalidField(name, "has a schema that is asynchronous or throws; do such checks in middleware or a handler");
}

export function pathOf(issue: StandardSchemaV1.Issue): PropertyKey[] {
  return (issue.path ?? []).map((step) => (typeof step === "object" ? step.key : step));
}

export function addIssue(issues: Issues | undefined, path: string, message: string): Issues {
  const known = issues && Object.hasOwn(issues, path) ? (issues[path] as string[]) : [];
  return { ...issues, [path]: [...known, message] };
}

/** Untrusted input may be wrong in a million places. */
const MOST_ISSUES_A_FIELD = 100;

/** Runs every field's schema, and keeps only declared fields. */
export function checkFields(fields: FieldList, input: unknown, run: typeof runSchema = runSchema): Checked {
  if (!isRecord(input)) return { issues: { "": ["Expected an object"] } };
  const data: Data = {};
  let issues: Issues | undefined;
  for (const [name, schema] of fields) {
    const result = run(name, schema, input[name]);
    if (!result.issues) {
      if (result.value !== undefined) data[name] = result.value;
      continue;
    }
    for (const issue of result.issues.slice(0, MOST_ISSUES_A_FIELD)) {
      issues = addIssue(issues, [name, ...pathOf(issue).map(String)].join("."), issue.message);
    }
  }
  return issues ? { issues } : { data };
}

/** Gives stored data the defaults of fields that were declared since, in place. */
export function fillDefaults(fields: FieldList, data: Data): Data {
  for (const [name, schema] of fields) {
    if (data[name] !== undefined) continue;
    const result = runSchema(name, schema, undefined);
    if (!result.issues && result.value !== undefined) data[name] = result.value;
  }
  return data;
}

export function describeIssues(issues: Issues): string {
  const lines = Object.entries(issues).map(([path, messages]) => `${path && `${path}: `}${messages.join(", ")}`);
  return lines
    .join("; ")
    .slice(0, 1000)
    .replace(/\p{Cc}/gu, " ");
}
