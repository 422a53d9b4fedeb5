/** Stands for a value that holds a class instance or a cycle, of which no true copy can be made. */
export const NOT_PLAIN: unique symbol = Symbol("not plain");

const DEEPEST = 200;

/** A deep copy of plain data. For the small values at hand it is many times faster than `structuredClone`. */
export function copyOf<T>(value: T): T | typeof NOT_PLAIN {
  try {
    return copy(value, 0) as T;
  } catch (error) {
    if (error === NOT_PLAIN) return NOT_PLAIN;
    throw error;
  }
}

/** A copy where one can be made, and otherwise the value itself. */
export function detached<T>(value: T): T {
  const result = copyOf(value);
  return result === NOT_PLAIN ? value : result;
}

function copy(value: unknown, depth: number): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (depth > DEEPEST) throw NOT_PLAIN;
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === null) {
    const fields: Record<string, unknown> = prototype ? { ...value } : Object.assign(Object.create(null), value);
    for (const key in fields) if (typeof fields[key] === "object") fields[key] = copy(fields[key], depth + 1);
    return fields;
  }
  if (prototype === Array.prototype) return (value as unknown[]).map((item) => copy(item, depth + 1));
  if (prototype === Date.prototype) return new Date((value as Date).getTime());
  if (prototype === Map.prototype) return new Map(copy([...(value as Set<unknown>)], depth) as [unknown, unknown][]);
  if (prototype === Set.prototype) return new Set(copy([...(value as Set<unknown>)], depth) as unknown[]);
  if (value instanceof Uint8Array) return new Uint8Array(value);
  throw NOT_PLAIN;
}
