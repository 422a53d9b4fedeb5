import type { PendingSchedule } from "../../../../sdk/gen/factline/v1/schedules_pb.js";
import type { RecordedEvent } from "../../../../sdk/gen/factline/v1/shared_pb.js";
import type { Api } from "../api.js";
import { type Parked, readParked } from "../parked.js";
import { type Read, readEvent, readEvents } from "../reads.js";
import { STEP, sourceOf } from "./records.js";

/** Everything that is known to belong with one event. */
export interface Gathered {
  focus: RecordedEvent;
  /** In position order. */
  events: RecordedEvent[];
  pending: PendingSchedule[];
  parked: Parked[];
  /** True when the conversation is longer than what was read. */
  partial: boolean;
}

/** How many events are read on each side of the chosen one: of its conversation, and of the namespace. */
export const REACH = 500n;
/** The most conversations, pointers, processes and subscriptions that are looked up. */
const LOOKUPS = 10;
const SOONEST_SCHEDULES = 100;

/** Event ids are stored in lower case, but a causation id is kept as its writer gave it. */
export const causeOf = (event: { causationId: string }): string => event.causationId.toLowerCase();

/** Reads a trace again and again. What cannot change is read only once. */
export class Gatherer {
  #before: Read | undefined;
  #after: Read | undefined;

  constructor(
    readonly api: Api,
    readonly position: bigint,
  ) {}

  async gather(signal: AbortSignal): Promise<Gathered | undefined> {
    const { api, position } = this;
    const focus = await readEvent(api, position, signal);
    if (!focus) return undefined;
    const back = { fromPosition: position, backward: true, limit: REACH };
    const onward = { fromPosition: position + 1n, limit: REACH };

    // The store has no index of causation ids, so links that no correlation id covers are looked for nearby.
    this.#before ??= await readEvents(api, back, signal);
    if (!this.#after?.full) this.#after = await readEvents(api, onward, signal);
    const nearby = [...this.#before.events, ...this.#after.events];

    const found = new Map([[focus.id, focus]]);
    addLinked(found, nearby);
    // An event without a correlation id lends its own id to what it causes.
    const conversations = [...new Set([...found.values()].map((event) => event.correlationId || event.id))];
    const filters = conversations.slice(0, LOOKUPS).map((correlationId) => ({ correlationId }));
    const reads = await Promise.all([back, onward].map((side) => readEvents(api, { ...side, filters }, signal)));
    for (const event of reads.flatMap(({ events }) => events)) found.set(event.id, event);

    const pointers = [...found.values()]
      .filter((event) => !found.has(causeOf(event)))
      .flatMap((event) => sourceOf(event) ?? []);
    for (const pointer of pointers.slice(0, LOOKUPS)) {
      const source = await readEvent(api, pointer, signal);
      if (source) found.set(source.id, source);
    }
    addLinked(found, nearby);

    const events = [...found.values()].sort((one, other) => Number(one.position - other.position));
    const [pending, parked] = await Promise.all([readPending(api, events, signal), readParked(api, LOOKUPS, signal)]);
    return { focus, events, pending, parked, partial: reads.some(({ full }) => full) };
  }
}

/** Adds the candidates that caused a found event, were caused by one, or share a cause with one, and so on. */
function addLinked(found: Map<string, RecordedEvent>, candidates: RecordedEvent[]): void {
  const byId = new Map(candidates.map((event) => [event.id, event]));
  const byCause = Map.groupBy(candidates, causeOf);
  byCause.delete("");
  // Iterating a map also visits what is added on the way.
  for (const event of found.values()) {
    const cause = byId.get(causeOf(event) || event.correlationId.toLowerCase());
    // With a correlation id, an event's siblings are in its conversation; strangers may share a word such as "import".
    const siblings = event.correlationId ? [] : (byCause.get(causeOf(event)) ?? []);
    for (const linked of [cause ?? [], byCause.get(event.id) ?? [], siblings].flat()) {
      if (!found.has(linked.id)) found.set(linked.id, linked);
    }
  }
}

/** Schedules cannot be listed by correlation id. A process's are under its stream's name; others, if they are soon. */
async function readPending(api: Api, events: RecordedEvent[], signal: AbortSignal): Promise<PendingSchedule[]> {
  const causes = new Set(events.map(({ id }) => id));
  const conversations = new Set(events.map((event) => event.correlationId || event.id));
  const processes = new Set(events.filter(({ type }) => type === STEP).map(({ stream }) => stream));
  const pending = new Map<string, PendingSchedule>();
  for (const id of ["", ...[...processes].slice(0, LOOKUPS)]) {
    const { schedules } = await api.schedules.listSchedules({ id, pageSize: SOONEST_SCHEDULES }, { signal });
    for (const schedule of schedules) {
      const { event } = schedule;
      if (event && (conversations.has(event.correlationId) || causes.has(causeOf(event)))) {
        pending.set(JSON.stringify([schedule.id, schedule.name]), schedule);
      }
    }
  }
  return [...pending.values()];
}
