import type { Logger } from "pino";
import type { Clock } from "../sdk/time/clock.js";
import type { Storage } from "./storage/storage.js";

/** What the services report for metrics. */
export interface Monitor {
  /** A group was committed, with this many appends, stored events and conflicts. */
  committed(appends: number, events: number, conflicts: number): void;
  /** An append was answered this many milliseconds after it arrived. */
  appended(latency: number): void;
  /** A schedule fired this many milliseconds after its due time. */
  fired(lateness: number): void;
}

export const noMonitor: Monitor = { committed() {}, appended() {}, fired() {} };

/** What every service is given. */
export interface Context {
  storage: Storage;
  clock: Clock;
  /** Never give it a payload, metadata or a secret. Log an error as `describeFailure(error)`. */
  logger: Logger;
  monitor: Monitor;
}

/** The parts of an error that are safe to log. A database error's detail and parameters may hold users' data. */
export function describeFailure(error: unknown): { error: string; code?: string; stack?: string } {
  if (!(error instanceof Error)) return { error: typeof error };
  const { code, reason } = error as { code?: string; reason?: string };
  if (reason) return { error: error.message, code: reason };
  const stack = error.stack?.slice(error.stack.indexOf("\n    at "));
  return { error: error.name === "PostgresError" ? error.name : error.message, code, stack };
}
