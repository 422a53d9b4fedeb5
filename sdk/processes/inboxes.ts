import type { Delivery } from "../client/consumer-types.js";
import type { NewEvent } from "../client/events.js";
import type { Store } from "../client/store.js";
import { hasReason } from "../errors/factline-error.js";
import { OWN } from "../messages/message.js";
import { derivedId, Facts } from "../reactors/context.js";
import { FORMAT, recordOf } from "../scheduling/stored-command.js";
import type { Clause, ProcessSpec } from "./process-types.js";
import { INPUT, type Input, inboxOf, TIMER_FIRED, type TimerFired } from "./records.js";

/** Appends a pointer to the inbox of each instance that an event goes to. Derived ids make a repeat harmless. */
export async function fillInboxes(
  store: Store,
  { name, reader }: ProcessSpec,
  batch: readonly Delivery[],
  signal: AbortSignal,
): Promise<void> {
  const idsOf = (delivery: Delivery): ReturnType<Clause["ids"]> => {
    const { event } = delivery;
    if (event.stream.startsWith(OWN)) return event.type === TIMER_FIRED ? recordOf<TimerFired>(event).id : undefined;
    const read = reader.read(event);
    return read?.target.ids(read.data, new Facts(delivery, store.namespace, signal));
  };
  const inboxes = new Map<string, NewEvent[]>();
  for (const delivery of batch) {
    const { event } = delivery;
    for (const id of new Set([idsOf(delivery) ?? []].flat().map(String))) {
      if (id === "") continue;
      const { stream, version, position, type } = event;
      const data: Input = { format: FORMAT, id, stream, version, position, type };
      const ids = { correlationId: event.correlationId ?? event.id, causationId: event.id };
      const inbox = inboxOf(name, id);
      const entries = inboxes.get(inbox) ?? [];
      entries.push({ id: derivedId(inbox, event.id), type: INPUT, data, ...ids });
      inboxes.set(inbox, entries);
    }
  }
  const appended = await Promise.allSettled([...inboxes].map(([inbox, entries]) => put(store, inbox, entries)));
  for (const outcome of appended) if (outcome.status === "rejected") throw outcome.reason;
}

async function put(store: Store, inbox: string, entries: NewEvent[]): Promise<void> {
  try {
    await store.append(inbox, entries);
  } catch (error) {
    if (hasReason(error, "STREAM_DELETED")) return;
    if (!hasReason(error, "DUPLICATE_EVENT_ID")) throw error;
    // An earlier run stored the first few.
    if (entries.length > 1) for (const entry of entries) await put(store, inbox, [entry]);
  }
}
