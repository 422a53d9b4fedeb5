import type { Clock } from "../../sdk/time/clock.js";
import type { Backlog } from "./backlog.js";
import { nacked, unanswered } from "./blame.js";
import type { Consumer, Nack, Standing } from "./consumer.js";
import type { Entry, Failure, Lane, Slot } from "./lane.js";

/** Clients take four missed heartbeats for a dead server. */
const HEARTBEAT = 2500;
/** A delivery that has been in flight for this long may stay so for much longer. */
const SLOW = 1000;

/** What there is to store. `urgent` is what delivery waits on, such as a change in who can take work. */
export type Change = "none" | "progress" | "failure" | "urgent";

/** Hands a backlog's events to this server's consumers, and takes their answers. It does no I/O. */
export class Dispatcher {
  readonly consumers = new Set<Consumer>();
  readonly #backlog: Backlog;
  readonly #clock: Clock;
  readonly #onChange: (change: Change) => void;
  #epoch = 1;
  #turn = 0;

  constructor(backlog: Backlog, clock: Clock, onChange: (change: Change) => void) {
    this.#backlog = backlog;
    this.#clock = clock;
    this.#onChange = onChange;
  }

  add(consumer: Consumer): void {
    this.consumers.add(consumer);
    const beat = (): void => {
      consumer.timers.heartbeat = this.#clock.after(HEARTBEAT, () => {
        const { responsive } = consumer;
        consumer.heartbeatDue = true;
        if (!consumer.receive) consumer.unreadBeats++;
        beat();
        this.#onChange(responsive === consumer.responsive ? "none" : "urgent");
      });
    };
    beat();
  }

  /** The consumer's call has room for one message. */
  listen(consumer: Consumer, receive: Consumer["receive"]): void {
    const { responsive } = consumer;
    consumer.receive = receive;
    consumer.unreadBeats = 0;
    this.#onChange(responsive === consumer.responsive ? "none" : "urgent");
  }

  remove(consumer: Consumer, crashed: boolean): void {
    this.consumers.delete(consumer);
    for (const cancel of Object.values(consumer.timers)) cancel?.();
    const heads = [...consumer.flights.values()].filter((entry) => entry.lane.first === entry);
    const now = this.#clock.now();
    const failures = heads.map((entry) => (crashed ? unanswered(consumer, entry, "crash", now) : undefined));
    for (const [index, entry] of heads.entries()) this.#takeBack(consumer, entry, failures[index]);
  }

  /** Keeps epochs rising when keys come from another server. */
  raiseEpoch(least: number): void {
    this.#epoch = Math.max(this.#epoch, least);
  }

  /** Counts deliveries in flight by slot. Slow ones outweigh all others: a slot that waits on one holds up its keys. */
  burdens(): Map<number, number> {
    const burdens = new Map<number, number>();
    const now = this.#clock.now();
    for (const { flights, options } of this.consumers) {
      for (const { lane, extended, deadline } of flights.values()) {
        const slow = extended || now - (deadline - options.ackTimeout) > SLOW;
        burdens.set(lane.slot.index, (burdens.get(lane.slot.index) ?? 0) + (slow ? 1e6 : 1));
      }
    }
    return burdens;
  }

  /** Takes back all that is in flight for slots that are lost, at no cost in attempts. */
  recall(slots: ReadonlySet<Slot>): void {
    for (const { consumer, first, slot } of this.#backlog.lanes.values()) {
      if (consumer && first && slots.has(slot)) this.#takeBack(consumer, first);
    }
  }

  ack(consumer: Consumer, positions: readonly number[]): void {
    for (const position of positions) {
      const entry = this.#answered(consumer, position);
      if (!entry) continue;
      consumer.land(entry);
      this.#backlog.finish(entry);
    }
    this.#heard(consumer, "progress");
  }

  nack(consumer: Consumer, nack: Nack): void {
    if (nack.action === "skip") return void this.ack(consumer, [nack.position]);
    const entry = this.#answered(consumer, nack.position);
    if (entry) {
      const told = consumer.voided.length;
      this.#takeBack(consumer, entry, nacked(consumer, entry, nack, this.#clock.now()));
      // With one delivery a key, the consumer knows already.
      if (consumer.options.maxInFlightPerKey === 1) consumer.voided.length = told;
    }
    this.#heard(consumer, entry ? "failure" : "none");
  }

  extend(consumer: Consumer, positions: readonly number[]): void {
    const now = this.#clock.now();
    for (const position of positions) {
      const entry = consumer.flights.get(position);
      if (entry) consumer.extend(entry, now);
    }
    this.#heard(consumer, "none");
  }

  /** Sends what can be sent to the consumers that want `digest`. Gives whether one of them had room for more. */
  deliver(digest: string): boolean {
    const wanting = [...this.consumers].filter((consumer) => consumer.digest === digest);
    const answering = wanting.filter(({ responsive }) => responsive);
    const served = answering.length > 0 ? answering : wanting;
    const now = this.#clock.now();
    const open = (consumer: Consumer): boolean =>
      consumer.receive !== undefined && consumer.voided.length === 0 && !consumer.alone && consumer.hasRoom;

    const reserved = this.#deliverSuspects(served, open, now);
    const takers = served.filter((consumer) => consumer !== reserved && open(consumer));
    const { ready } = this.#backlog;
    const rotation = [...takers];
    for (const lane of ready) {
      if (rotation.length === 0) break;
      ready.delete(lane);
      if (lane.consumer || !lane.unsent || lane.slot.draining) continue;
      const index = this.#turn++ % rotation.length;
      const taker = rotation[index] as Consumer;
      lane.epoch = this.#epoch;
      this.#fill(taker, lane, now);
      if (!taker.hasRoom) rotation.splice(index, 1);
    }
    // Keys with deliveries in flight come last. That starves none: once those are answered, the key is ready again.
    for (const taker of rotation) {
      for (const lane of taker.topUps) {
        if (!taker.hasRoom) break;
        if (!lane.halted && !lane.slot.draining) this.#fill(taker, lane, now);
        if (taker.hasRoom) taker.topUps.delete(lane);
      }
    }
    const starved = rotation.some(({ hasRoom }) => hasRoom);
    for (const consumer of served) {
      consumer.sendBatch();
      this.#watchDeadlines(consumer);
    }
    return starved;
  }

  sendHeartbeats(standingOf: (consumer: Consumer) => Standing): void {
    for (const consumer of this.consumers) {
      const due = consumer.heartbeatDue || consumer.voided.length > 0;
      if (!consumer.receive || (!due && consumer.toldCaughtUp)) continue;
      const standing = standingOf(consumer);
      if (due || standing.caughtUp) consumer.sendHeartbeat(standing);
    }
  }

  /** Gives the consumer that must be sent nothing else, so that it falls quiet for the suspects that are left. */
  #deliverSuspects(served: Consumer[], open: (consumer: Consumer) => boolean, now: number): Consumer | undefined {
    const { suspects } = this.#backlog;
    for (const lane of suspects) {
      if (lane.unsent && !lane.consumer && !lane.slot.draining && lane.failure?.suspect) {
        const taker = served.find((consumer) => consumer.quiet && open(consumer));
        if (!taker) return served[0];
        lane.epoch = this.#epoch;
        lane.halted = true;
        taker.alone = taker.give(lane, now);
        this.#backlog.unsentBytes -= taker.alone.size;
      }
      suspects.delete(lane);
    }
    return undefined;
  }

  #fill(consumer: Consumer, lane: Lane, now: number): void {
    while (lane.unsent && lane.inFlight < consumer.options.maxInFlightPerKey) {
      if (!consumer.hasRoom) return void consumer.topUps.add(lane);
      this.#backlog.unsentBytes -= consumer.give(lane, now).size;
    }
  }

  #answered(consumer: Consumer, position: number): Entry | undefined {
    const entry = consumer.flights.get(position);
    if (entry && entry.sequence > consumer.answered) consumer.answered = entry.sequence;
    return entry;
  }

  #heard(consumer: Consumer, change: Change): void {
    const { stalled } = consumer;
    consumer.stalled = false;
    consumer.stalls = 0;
    this.#onChange(stalled ? "urgent" : change);
  }

  /** Voids a delivery and the later ones of its key. */
  #takeBack(consumer: Consumer, from: Entry, failure?: Failure): void {
    const { lane } = from;
    lane.halted = true;
    for (let entry: Entry | undefined = from; entry && entry !== lane.unsent; entry = entry.next) {
      consumer.land(entry);
      consumer.voided.push(entry.event.position);
    }
    this.#epoch++;
    this.#backlog.takeBack(from, failure);
  }

  /** One timer serves all of a consumer's deliveries, and answers leave it running. */
  #watchDeadlines(consumer: Consumer): void {
    if (consumer.timers.timeout) return;
    const [oldest] = consumer.flights.values();
    if (!oldest) return;
    const delay = Math.min(oldest.deadline - this.#clock.now(), consumer.options.ackTimeout);
    consumer.timers.timeout = this.#clock.after(delay, () => {
      consumer.timers.timeout = undefined;
      this.#expire(consumer);
      this.#watchDeadlines(consumer);
    });
  }

  #expire(consumer: Consumer): void {
    const now = this.#clock.now();
    const { ackTimeout } = consumer.options;
    const late: [Entry, Failure][] = [];
    for (const entry of [...consumer.flights.values()]) {
      if (entry.deadline <= now && entry.lane.first === entry) {
        late.push([entry, unanswered(consumer, entry, "timeout", now)]);
      } else if (entry.deadline <= now || entry.deadline > now + ackTimeout) {
        // It waits for an earlier event of its key, or the clock was set back.
        consumer.postpone(entry, now);
      }
    }
    if (late.length === 0) return;
    for (const [entry, failure] of late) this.#takeBack(consumer, entry, failure);
    if (late.some(([{ sequence }]) => sequence > consumer.answered)) {
      consumer.stalled = true;
      consumer.timers.pardon?.();
      consumer.timers.pardon = this.#clock.after(ackTimeout * 2 ** Math.min(++consumer.stalls + 1, 6), () => {
        consumer.stalled = false;
        this.#onChange("urgent");
      });
    }
    this.#onChange("urgent");
  }
}
