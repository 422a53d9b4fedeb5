import type { DispatchError } from "../messages/dispatch-error.js";
import type { CommandMessage, EventMessage } from "../messages/message.js";
import type { Span } from "../time/span.js";

/** Stay cached until idle for a span, stay for ever, snapshot and unload, or just unload. */
export type Stay = Span | "forever" | "hibernate" | "stop";

/** How long an instance stays cached. One part is asked after each command. A part left out answers `"forever"`. */
export interface Lifespan<State = unknown> {
  /** The command stored events, of which this is the last. */
  afterEvent?(event: EventMessage, state: State): Stay;
  /** The command succeeded and stored no event. */
  afterCommand?(command: CommandMessage, state: State): Stay;
  /** The command was rejected, or failed. */
  afterError?(error: DispatchError): Stay;
}

/** Keeps nothing between commands: each one loads its state afresh. */
export const stateless: Lifespan = Object.freeze({
  afterEvent: () => "stop",
  afterCommand: () => "stop",
  afterError: () => "stop",
} as const);
