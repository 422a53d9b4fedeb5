import type { AppendManyResult } from "../client/append.js";
import type { RecordedEvent } from "../client/events.js";
import type { Store } from "../client/store.js";
import { quote } from "../errors/fields.js";
import { DispatchError } from "../messages/dispatch-error.js";
import type { EventMessage } from "../messages/message.js";
import { copyOf, NOT_PLAIN } from "./copy.js";
import type { Occasion } from "./deliberation.js";
import type { Model } from "./model.js";
import { type Instance, loadInstance, loadTagged } from "./replay.js";

/** What a command did. */
export interface Executed<State = unknown> {
  stream: string;
  /** The stream's version after the command. */
  version: number;
  /** The position of its last event; 0 when it stored none. */
  position: number;
  /** The state after the command. It is the caller's own. */
  state: State;
  events: EventMessage[];
  /** True when an earlier dispatch had this `commandId`, and the result is that one's. */
  duplicate: boolean;
  correlationId: string;
}

export interface Repeats {
  store: Store;
  /** A stored event as the newest definition that the app knows, or as it is. */
  upcast(event: RecordedEvent): EventMessage;
}

/** A command id as an idempotency key, apart from the keys that users give to the client. */
export function commandKey(commandId: string): string {
  return `factline.command:${commandId}`;
}

/** Rebuilds the result of the command that used a key first. */
export async function firstResult(
  { store, upcast }: Repeats,
  { model }: { model: Model },
  job: Occasion & { correlationId: string },
  stream: string,
  { position, streams }: AppendManyResult,
  known: Instance | undefined,
): Promise<Executed> {
  const first = streams.find((entry) => entry.stream === stream);
  if (!first) {
    const message = `That commandId was used for another stream than ${quote(stream)}. Give each command its own.`;
    throw new DispatchError("command_id_used", message, { details: { stream } });
  }
  const { version, eventCount } = first;
  const recorded = await store.read(stream, { from: version - eventCount + 1, limit: eventCount }).toArray();
  let state = known?.version === version && !model.tags ? copyOf(known.state) : NOT_PLAIN;
  if (state === NOT_PLAIN) {
    ({ state } = await (model.tags
      ? loadTagged(store, model, stream, job.command.data, position || undefined)
      : loadInstance(store, model, stream, { snapshots: model.snapshots !== undefined, upTo: version })));
  }
  const correlationId = recorded[0]?.correlationId ?? job.correlationId;
  return { stream, version, position, state, events: recorded.map(upcast), duplicate: true, correlationId };
}
