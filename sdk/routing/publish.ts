import { commandKey } from "../aggregates/repeat.js";
import { checkString } from "../client/payload.js";
import { checkOptions } from "../errors/options.js";
import { toNewEvent } from "../messages/envelope.js";
import type { EventSpec } from "../messages/event.js";
import { asMessage, checkUserStream, type EventMessage } from "../messages/message.js";
import { toMillis } from "../time/span.js";
import { causes, envelopeOf } from "./cause.js";
import { DISPATCH_OPTIONS, type DispatchOptions } from "./dispatch-types.js";
import type { DispatcherSettings } from "./dispatcher.js";
import { writeActiveContext } from "./tracing.js";

/** `timeout` limits only the wait for consistency. */
export interface PublishOptions extends DispatchOptions {
  /** The stream to store the events in. Default: `published-` and the first event's type. */
  stream?: string;
}

export interface PublishResult {
  stream: string;
  version: number;
  position: number;
  /** True when an earlier call had this `commandId`, and the result is that one's. */
  duplicate: boolean;
  /** Those that `consistency` asked for and that had not handled the events in time. */
  behind: string[];
}

/** Validates events that belong to no aggregate, and stores all or none. */
export async function publish(
  { store, defaults, followers }: DispatcherSettings,
  given: EventMessage | readonly EventMessage[],
  options: PublishOptions,
): Promise<PublishResult> {
  checkOptions("publish", options, { ...DISPATCH_OPTIONS, stream: 1 });
  const { commandId, expect, signal } = options;
  const cause = causes.getStore();
  const deadline = Date.now() + toMillis(options.timeout ?? defaults.timeout ?? "5s", "timeout");
  const envelope = envelopeOf(options, defaults.metadata, cause);
  writeActiveContext(envelope.metadata);
  const seen = { ...envelope, locals: { ...defaults.locals, ...options.locals } };
  const events = [given]
    .flat()
    .map((event) => toNewEvent(asMessage<EventSpec>(event, "event").validated(seen), envelope));
  const stream = checkUserStream(checkString(options.stream ?? `published-${events[0]?.type ?? ""}`, "stream"));
  const awaited = await followers.resolve(options.consistency ?? defaults.consistency ?? "eventual");
  const idempotencyKey = commandId === undefined ? undefined : commandKey(commandId);
  const { position, streams, duplicate } = await store.appendMany([{ stream, events, expect }], {
    idempotencyKey,
    signal,
  });
  const { version = 0, eventCount = 0 } = streams[0] ?? {};
  const stored = { position, count: eventCount, correlationId: duplicate ? undefined : envelope.correlationId };
  const behind = await followers.waitFor(awaited, stored, deadline, cause, signal);
  return { stream: streams[0]?.stream ?? stream, version, position, duplicate, behind };
}
