import type { Consumer, Nack } from "./consumer.js";
import { toErrorText } from "./keys.js";
import type { Entry, Failure } from "./lane.js";

/** After this many crashes of its consumers, an event goes out alone. */
const CRASHES_BEFORE_SUSPICION = 3;
/** An event that always fails beside others is parked after this many attempts more than it is allowed. */
const BENEFIT_OF_DOUBT = 10;

export function nacked(consumer: Consumer, entry: Entry, { action, delay, error }: Nack, now: number): Failure {
  const failure = next(entry, toErrorText(error));
  if (action === "park" || failure.attempts >= consumer.options.maxAttempts) return parked(failure, now);
  return { ...failure, wakeAt: delay > 0 ? Math.ceil(now + delay) : 0 };
}

/**
 * A crash or a hang takes down all that is in flight, and does not say which event caused it. Each loses an
 * attempt, but one is parked only when the fault is plainly its own. The others become suspects, which go out alone.
 */
export function unanswered(consumer: Consumer, entry: Entry, cause: "crash" | "timeout", now: number): Failure {
  const { maxAttempts, ackTimeout } = consumer.options;
  const crashed = cause === "crash";
  const failure = next(
    entry,
    crashed ? "The consumer was lost before it answered." : `The consumer did not answer within ${ackTimeout} ms.`,
  );
  const passedOver = !crashed && consumer.answered > entry.sequence;
  const plain = passedOver || consumer.flights.size === 1 || consumer.alone === entry;
  if (failure.attempts >= maxAttempts + (plain ? 0 : BENEFIT_OF_DOUBT)) return parked(failure, now);
  const trusted = crashed ? Math.min(CRASHES_BEFORE_SUSPICION, maxAttempts - 1) : maxAttempts - 1;
  return { ...failure, suspect: failure.attempts >= trusted && (crashed || !plain) };
}

function next(entry: Entry, error: string): Failure {
  const attempts = entry.lane.attemptsOf(entry) + 1;
  return { position: entry.event.position, attempts, error, suspect: false, wakeAt: 0, parkedAt: 0 };
}

function parked(failure: Failure, now: number): Failure {
  return { ...failure, parkedAt: Math.max(1, Math.floor(now)) };
}
