import { AsyncLocalStorage } from "node:async_hooks";
import type { RecordedEvent } from "../client/events.js";
import type { Envelope } from "../messages/envelope.js";
import { uuid7 } from "../wire/uuid.js";
import type { DispatchOptions } from "./dispatch-types.js";

/** The handler that the running code is inside of. */
export interface Cause {
  /** Unset in a batch, which has several. */
  event: Pick<RecordedEvent, "id" | "correlationId" | "metadata"> | undefined;
  inProjection: boolean;
}

/** It slows every promise on Node 20, but only from its first `run`: an app that handles no event never pays. */
export const causes: AsyncLocalStorage<Cause> = new AsyncLocalStorage();

/** The ids and metadata of what is about to be stored, inherited from `cause` where the options give none. */
export function envelopeOf(
  options: Pick<DispatchOptions, "commandId" | "correlationId" | "causationId" | "metadata" | "effectiveAt">,
  defaults: Record<string, string> | undefined,
  cause: Cause | undefined,
): Envelope {
  const event = cause?.event;
  const metadata = { ...defaults, ...options.metadata };
  if (event?.metadata.traceparent !== undefined) {
    metadata.traceparent ??= event.metadata.traceparent;
    if (event.metadata.tracestate !== undefined) metadata.tracestate ??= event.metadata.tracestate;
  }
  const own = event ? event.id : uuid7();
  return {
    correlationId: options.correlationId ?? event?.correlationId ?? own,
    causationId: options.causationId ?? event?.id ?? options.commandId ?? own,
    metadata,
    effectiveAt: options.effectiveAt,
  };
}
