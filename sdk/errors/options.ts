import { invalidField } from "./fields.js";

/** Every key of `T`. The compiler keeps such a list complete. */
export type Known<T> = Readonly<Record<keyof T, 1>>;

/** Refuses a misspelt option, which would otherwise do nothing in silence. */
export function checkOptions<T extends object>(owner: string, options: T | undefined, known: Known<T>): void {
  for (const key in options) {
    if (Object.hasOwn(known, key)) continue;
    throw invalidField(key, `is no option of ${owner}; they are ${Object.keys(known).join(", ")}`);
  }
}
