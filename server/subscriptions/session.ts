import type { Consumer, Message, Nack } from "./consumer.js";
import type { Membership } from "./membership.js";

/** A consumer as its call sees it. */
export interface Session {
  /** Settles when the consumer has joined, was refused, or has left. */
  readonly joined: Promise<void>;
  /** Call it once joined, when there is room. After a leave it gives nothing once the answers are stored, or throws. */
  next(): Promise<Message | undefined>;
  ack(positions: readonly number[]): void;
  nack(nack: Nack): void;
  extend(positions: readonly number[]): void;
  /** Only the first call counts. A crash costs the deliveries in flight an attempt. `error` ends the call. */
  leave(how: "clean" | "crash", error?: unknown): void;
}

export function openSession(membership: Membership, consumer: Consumer): Session {
  let ending: Promise<undefined> | undefined;
  let settleJoined: (outcome?: Promise<undefined>) => void;
  const joined = new Promise<void>((resolve) => {
    settleJoined = resolve;
  });
  joined.catch(() => {});

  function end(outcome: Promise<undefined>): void {
    outcome.catch(() => {});
    ending ??= outcome;
    settleJoined(ending);
    consumer.send(undefined);
  }
  membership.join(consumer, { admitted: () => settleJoined(), expelled: (error) => end(Promise.reject(error)) });

  return {
    joined,
    async next() {
      if (ending) return ending;
      const message = await new Promise<Message | undefined>((resolve) => {
        membership.engine?.dispatcher.listen(consumer, resolve);
      });
      return message ?? ending;
    },
    ack: (positions) => membership.engine?.dispatcher.ack(consumer, positions),
    nack: (nack) => membership.engine?.dispatcher.nack(consumer, nack),
    extend: (positions) => membership.engine?.dispatcher.extend(consumer, positions),
    leave(how, error) {
      if (ending) return;
      end(membership.leave(consumer, how === "crash").then(() => (error ? Promise.reject(error) : undefined)));
    },
  };
}
