// All that the checker is given. Nothing in this folder imports from outside it. Times are Unix milliseconds.

export const OPENING_BALANCE = 1000;

/** The loads that each app runs. */
export const LOADS = ["versioned", "multi-stream", "conditional", "unchecked", "impatient", "transfer", "timer"];

/** The events that each subscription must handle. The key is always the stream. */
export const SUBSCRIPTIONS: Record<string, (event: LoggedEvent) => boolean> = {
  audit: ({ stream }) => stream.startsWith("load-"),
  statements: ({ type }) => type === "Withdrawn" || type === "Deposited",
  balances: ({ type }) => type === "Withdrawn" || type === "Deposited",
};

export interface LoggedEvent {
  id: string;
  type: string;
  stream: string;
  version: number;
  position: number;
  tags: string[];
  data: { schedule?: string; transfer?: string; account?: string; from?: string; to?: string; amount?: number };
  recordedAt: number;
  effectiveAt: number;
}

interface Request {
  call: string;
  load: string;
  writes?: { stream: string; expect?: number; ids: string[] }[];
  condition?: { tag: string; after: number };
  timer?: { id: string; due: number };
  cancels?: string;
  /** What a read of the last event covers. */
  stream?: string;
  tag?: string;
}

interface Outcome {
  call: string;
  outcome: "acknowledged" | "refused" | "unknown";
  reason?: string;
  position?: number;
  versions?: number[];
  cancelled?: number;
  events?: { id: string; position: number; version: number }[];
}

export type Entry = { at: number; who: string } & (
  | ({ is: "call" } & Request)
  | ({ is: "outcome" } & Outcome)
  | { is: "watching"; after: number }
  | { is: "saw"; position: number; id: string }
  | { is: "handled" | "failed"; subscription: string; position: number }
  | { is: "cron"; id: string; first: number; every: number }
  | { is: "fault"; kind: string; began: number }
  | { is: "calm"; apps: string[]; probes: string[] }
  | { is: "trouble"; text: string }
);

export interface Evidence {
  /** In order of time. */
  history: Entry[];
  /** The final read, made after the history was read. */
  log: LoggedEvent[];
  balances: { account: string; balance: number; movements: number }[];
}

export type Call = Request & Outcome & { who: string; began: number; ended: number };

export function entries<Is extends Entry["is"]>(history: Entry[], is: Is) {
  return history.filter((entry) => entry.is === is) as (Entry & { is: Is })[];
}

/** Each call with its outcome. That of a call whose app was killed is unknown. */
export function callsOf(history: Entry[]): Call[] {
  const outcomes = new Map(entries(history, "outcome").map((entry) => [entry.call, entry]));
  return entries(history, "call").map((request) => {
    const outcome = outcomes.get(request.call);
    return { ...request, outcome: "unknown", ...outcome, began: request.at, ended: outcome?.at ?? Infinity };
  });
}

export function groupBy<T, K>(items: T[], keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return groups;
}

/** When the subscription first handled each position. */
export function firstHandled(history: Entry[], name: string): Map<number, number> {
  const handled = entries(history, "handled").filter(({ subscription }) => subscription === name);
  return new Map(handled.toReversed().map(({ position, at }) => [position, at]));
}
