import type { Delivery } from "../client/consumer-types.js";
import type { NewEvent } from "../client/events.js";
import type { Store } from "../client/store.js";
import { hasReason } from "../errors/factline-error.js";
import { OWN } from "../messages/message.js";
import { derivedId, Facts } from "../reactors/context.js";
import { FORMAT } from "../scheduling/stored-command.js";
import type { ProcessSpec } from "./process-types.js";
import { INPUT, type Input, inboxOf } from "./records.js";

/** Appends a pointer to the inbox of each instance that an event goes to. Derived ids make a repeat harmless. */
export async function fillInboxes(
  store: Store,
  { name, reader }: ProcessSpec,
  batch: readonly Delivery[],
  signal: AbortSignal,
): Promise<void> {
  const inboxes = new Map<string, NewEvent[]>();
  for (const delivery of batch) {
    const { event } = delivery;
    const read = event.stream.startsWith(OWN) ? undefined : reader.read(event);
    const given = read?.target.ids(read.data, new Facts(delivery, store.namespace, signal)) ?? [];
    for (const id of new Set([given].flat().map(String))) {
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
