import { hasReason } from "../../../sdk/errors/factline-error.js";
import type { Query } from "./database.js";

/**
 * Lets `most` statements at a time into a pool. The others wait here, where no deadline runs and they hold up nobody
 * else. The caller bounds how many there can be.
 */
export function takingTurns(query: Query, most: number): Query {
  const waiting: { resolve(): void; reject(error: unknown): void }[] = [];
  let running = 0;
  return async <Row>(text: string, values?: readonly unknown[]) => {
    if (running < most) running++;
    else await new Promise<void>((resolve, reject) => waiting.push({ resolve, reject }));
    try {
      return await query<Row>(text, values);
    } catch (error) {
      // Those behind would each wait out the same failure.
      if (hasReason(error, "STORAGE_UNAVAILABLE")) for (const { reject } of waiting.splice(0)) reject(error);
      throw error;
    } finally {
      const next = waiting.shift();
      if (next) next.resolve();
      else running--;
    }
  };
}
