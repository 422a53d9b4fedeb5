import { createHash } from "node:crypto";
import type { Delivery } from "../client/consumer-types.js";
import type { RecordedEvent } from "../client/events.js";
import type { CommandMessage, EventMessage } from "../messages/message.js";
import { type Cause, causes } from "../routing/cause.js";
import type { DispatchOptions, DispatchResult, Outcome } from "../routing/dispatch-types.js";
import type { PublishOptions, PublishResult } from "../routing/publish.js";
import { contextOf, inSpan, isTracing } from "../routing/tracing.js";

/** What there is to know about the event at hand. */
export interface EventContext
  extends Readonly<
    Pick<
      RecordedEvent,
      "stream" | "version" | "position" | "recordedAt" | "effectiveAt" | "metadata" | "correlationId" | "causationId"
    >
  > {
  readonly eventId: string;
  readonly namespace: string;
  /** Which try this is, from 1. */
  readonly attempt: number;
  /** True when the event comes again because of a reset. */
  readonly replay: boolean;
  /** Aborts when the app is stopping and will wait for the handler no longer. */
  readonly signal: AbortSignal;
}

/** The calls of the app that a handler runs in. */
export interface Sender {
  dispatch(command: CommandMessage, options?: DispatchOptions): Promise<DispatchResult>;
  tryDispatch(command: CommandMessage, options?: DispatchOptions): Promise<Outcome>;
  publish(events: EventMessage | readonly EventMessage[], options?: PublishOptions): Promise<PublishResult>;
}

export interface ReactorContext extends EventContext, Sender {
  /** A UUID that is the same whenever this reactor meets this event. As a `commandId`, it makes a call count once. */
  idFor(label: string): string;
}

/** A version 8 UUID that depends on `parts` alone. Stored ids and keys rest on this, so it must never change. */
export function derivedId(...parts: string[]): string {
  const hex = createHash("sha256").update(JSON.stringify(parts)).digest("hex");
  return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-8${hex.slice(13, 16)}-8${hex.slice(17, 20)}-${hex.slice(20, 32)}`;
}

export class Facts implements EventContext {
  readonly eventId: string;
  readonly stream: string;
  readonly version: number;
  readonly position: number;
  readonly recordedAt: Date;
  readonly effectiveAt: Date;
  readonly metadata: Record<string, string>;
  readonly correlationId: string | undefined;
  readonly causationId: string | undefined;
  readonly namespace: string;
  readonly attempt: number;
  readonly replay: boolean;
  readonly signal: AbortSignal;

  constructor(delivery: Pick<Delivery, "event" | "attempt" | "replay">, namespace: string, signal: AbortSignal) {
    const { event } = delivery;
    this.eventId = event.id;
    this.stream = event.stream;
    this.version = event.version;
    this.position = event.position;
    this.recordedAt = event.recordedAt;
    this.effectiveAt = event.effectiveAt;
    this.metadata = event.metadata;
    this.correlationId = event.correlationId;
    this.causationId = event.causationId;
    this.namespace = namespace;
    this.attempt = delivery.attempt;
    this.replay = delivery.replay;
    this.signal = signal;
  }
}

/** Its functions are getters, so that they can be destructured and cost nothing until then. */
export class Reaction extends Facts implements ReactorContext {
  readonly #name: string;
  readonly #sender: Sender;
  readonly #event: RecordedEvent;

  constructor(delivery: Delivery, namespace: string, signal: AbortSignal, name: string, sender: Sender) {
    super(delivery, namespace, signal);
    this.#name = name;
    this.#sender = sender;
    this.#event = delivery.event;
  }

  get idFor(): ReactorContext["idFor"] {
    return (label) => derivedId(this.#name, this.eventId, label);
  }

  get dispatch(): Sender["dispatch"] {
    return (command, options) => this.#caused(() => this.#sender.dispatch(command, options));
  }

  get tryDispatch(): Sender["tryDispatch"] {
    return (command, options) => this.#caused(() => this.#sender.tryDispatch(command, options));
  }

  get publish(): Sender["publish"] {
    return (events, options) => this.#caused(() => this.#sender.publish(events, options));
  }

  #caused<T>(send: () => T): T {
    return causes.run({ event: this.#event, inProjection: false }, send);
  }
}

/** Runs a handler so that whatever it dispatches or publishes knows its cause. */
export function asHandler(name: string, cause: Cause, handle: () => unknown): unknown {
  if (!isTracing()) return causes.run(cause, handle);
  const attributes = { "factline.subscription": name, "factline.event_id": cause.event?.id };
  return inSpan(`handle ${name}`, attributes, contextOf(cause.event?.metadata ?? {}), () => causes.run(cause, handle));
}
