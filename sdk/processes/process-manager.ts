import { invalidField } from "../errors/fields.js";
import { checkOptions, type Known } from "../errors/options.js";
import type { EventSpec } from "../messages/event.js";
import { SPEC } from "../messages/message.js";
import { EventReader } from "../messages/reader.js";
import { FOLLOW_OPTIONS, termsOf, toFollower, withHandlers } from "../reactors/following.js";
import type { Running } from "../reactors/subscriber.js";
import type { Duty } from "../reactors/worker.js";
import { inboxName } from "../routing/consistency.js";
import { fillInboxes } from "./inboxes.js";
import type { Clause, ProcessManager, ProcessOptions, ProcessSpec } from "./process-types.js";
import { INPUT, timersPrefix } from "./records.js";
import { Turn } from "./turn.js";

const OPTIONS: Known<ProcessOptions<unknown>> = {
  ...FOLLOW_OPTIONS,
  initial: 1,
  start: 1,
  strict: 1,
  version: 1,
  upgrade: 1,
  onFailure: 1,
  onCommandFailure: 1,
};

/** Defines a process manager: instances with a state of their own, which answer events with commands and timers. */
export function processManager<State>(name: string, options: ProcessOptions<State>): ProcessManager<State> {
  checkOptions("a process", options, OPTIONS);
  const follower = toFollower(name, "process", options);
  if (typeof options.initial !== "function") throw invalidField("initial", "must be a function that makes a state");
  const { start, ackTimeout, maxAttempts, concurrency = 64 } = options;

  // An instance's events come from many streams. The first duty reads them in one order and sorts them into
  // inboxes; the second is keyed by inbox, so that a slow or parked instance holds up no other.
  function duties(app: Running, spec: ProcessSpec): Duty[] {
    const sorter = { name: inboxName(name), kind: "reactor", strong: false } as const;
    const inboxes = { streamPrefixes: [`${inboxName(name)}:`], types: [INPUT] };
    const timers = { streamPrefixes: [timersPrefix(name)] };
    return [
      {
        ...termsOf(
          sorter,
          { types: spec.reader.types },
          { start, ackTimeout, maxAttempts, partitionBy: "none" },
          timers,
        ),
        batchSize: 500,
        onFailure: options.onFailure,
        handle: (batch, signal) => fillInboxes(app.store, spec, batch, signal),
      },
      {
        ...termsOf(follower, inboxes, { ackTimeout, maxAttempts, concurrency }),
        batchSize: 1,
        onFailure: options.onFailure,
        handle: ([delivery], signal) => delivery && new Turn(app, spec, delivery, signal).take(),
      },
    ];
  }

  function assemble(entries: readonly (readonly [EventSpec, Clause])[]): ProcessManager<State> {
    const reader = new EventReader(entries);
    const add =
      (kind: Clause["kind"]): ProcessManager<State>["on"] =>
      (events, ids, handler, { strict = options.strict ?? false } = {}) =>
        assemble(withHandlers(name, entries, events, { kind, ids, handler, strict } as Clause));
    return {
      kind: "process",
      name,
      [SPEC]: {
        follower,
        events: entries.map(([spec]) => spec),
        handles: (event) => reader.knows(event),
        duties: (app) => duties(app, { name, options: options as ProcessOptions<unknown>, reader }),
      },
      start: add("start"),
      on: add("on"),
      stop: add("stop"),
    };
  }
  return assemble([]);
}
