import type { PartitionBy } from "../client/consumer-types.js";
import type { Filter } from "../client/events.js";
import { invalidField } from "../errors/fields.js";
import type { Known } from "../errors/options.js";
import type { AnyEvent, EventSpec } from "../messages/event.js";
import { OWN, SPEC } from "../messages/message.js";
import { type Follower, withMarks } from "../routing/consistency.js";
import { type Span, toMillis } from "../time/span.js";
import type { Duty } from "./worker.js";

/** What reactors, projections and processes have in common. */
export interface FollowOptions {
  /** `"strong"` makes a dispatch with strong consistency wait for this one. Default: `"eventual"`. */
  consistency?: "eventual" | "strong";
  /** How many keys are handled at once in one app. Default: 1, and 64 for a process. */
  concurrency?: number;
  /** How long after an app has frozen its events go to another. A handler may take longer. Default: 30 s. */
  ackTimeout?: Span;
  /** How often an event is delivered, crashes included, before it is parked whatever the policy. Default: 100. */
  maxAttempts?: number;
}

export const FOLLOW_OPTIONS: Known<FollowOptions> = { consistency: 1, concurrency: 1, ackTimeout: 1, maxAttempts: 1 };

export type OneOrMore<E> = E | readonly E[];

function specsOf(events: OneOrMore<AnyEvent>): EventSpec[] {
  return [events].flat().map((event) => {
    if (event?.[SPEC]?.kind !== "event") throw invalidField("event", "must be a definition that event() gave");
    return event[SPEC];
  });
}

/** The entries with more of them. Throws for an event that already has a handler. */
export function withHandlers<T>(
  name: string,
  entries: readonly (readonly [EventSpec, T])[],
  events: OneOrMore<AnyEvent>,
  handler: T,
): (readonly [EventSpec, T])[] {
  const added = specsOf(events);
  const twice = added.find((spec) => entries.some(([old]) => old.type === spec.type && old.version === spec.version));
  if (twice) throw invalidField(name, `handles ${twice.type} twice`);
  return [...entries, ...added.map((spec) => [spec, handler] as const)];
}

export function toFollower(name: string, kind: Follower["kind"], options: FollowOptions): Follower {
  if (typeof name !== "string" || name === "" || name.includes(":") || name.startsWith(OWN)) {
    throw invalidField("name", `of a ${kind} must not be empty, hold a colon or start with ${OWN}`);
  }
  const { consistency = "eventual" } = options;
  if (consistency !== "eventual" && consistency !== "strong") {
    throw invalidField("consistency", 'must be "eventual" or "strong"');
  }
  return { name, kind, strong: consistency === "strong" };
}

export function checkCount(count: number, field: string): number {
  if (!Number.isSafeInteger(count) || count < 1) throw invalidField(field, "must be a whole number from 1");
  return count;
}

/** Wide enough that a catch-up never waits for a round trip. */
const IN_FLIGHT = 4096;

/** The part of a duty that follows from the options. */
export function termsOf(
  follower: Follower,
  filter: Filter,
  options: FollowOptions & { start?: "origin" | "now" | number; partitionBy?: PartitionBy },
  ...further: Filter[]
): Pick<Duty, "name" | "subscribe" | "concurrency"> {
  const { concurrency = 1, ackTimeout = "30s", maxAttempts = 100, start, partitionBy } = options;
  if (filter.types?.length === 0) throw invalidField(follower.name, "handles no event");
  checkCount(concurrency, "concurrency");
  // A share for each, so that a few slow keys cannot fill the window and idle the rest.
  const maxInFlightPerKey = partitionBy === "none" ? IN_FLIGHT : Math.ceil(IN_FLIGHT / (concurrency + 1));
  const subscribe = {
    filter: [...withMarks(filter, follower), ...further],
    start,
    partitionBy,
    maxInFlight: IN_FLIGHT,
    maxInFlightPerKey,
    maxAttempts,
    ackTimeout: toMillis(ackTimeout, "ackTimeout"),
  };
  return { name: follower.name, subscribe, concurrency };
}
