import type { NewEvent } from "../client/events.js";
import type { EventSpec } from "./event.js";
import type { Message } from "./message.js";
import { CHECKED_KEY, VERSION_KEY } from "./reader.js";

/** What the events of one append have in common. */
export interface Envelope {
  correlationId: string;
  causationId: string;
  metadata: Record<string, string>;
  effectiveAt?: Date | undefined;
}

/** A validated event, as the client stores it. */
export function toNewEvent({ type, data, spec }: Message<EventSpec>, envelope: Envelope): NewEvent {
  const { correlationId, causationId, effectiveAt } = envelope;
  const metadata: Record<string, string> = { ...envelope.metadata, [CHECKED_KEY]: "" };
  if (spec.version !== 1) metadata[VERSION_KEY] = String(spec.version);
  // Metadata that a handler passes on from another event holds that one's version.
  else if (VERSION_KEY in metadata) delete metadata[VERSION_KEY];
  return { type, data, metadata, correlationId, causationId, effectiveAt, tags: spec.tags?.(data) };
}
