import type { Clock } from "../../sdk/time/clock.js";
import { DELETED_TYPE, type RecordedEvent } from "../storage/event.js";
import type { SlotProgress, StoredHold } from "../storage/subscription-storage.js";
import { type Entry, type Failure, Lane, type Slot } from "./lane.js";

/** The unfinished work of the slots that this server owns, by key. It does no I/O. */
export class Backlog {
  readonly slots = new Map<number, Slot>();
  readonly lanes = new Map<string, Lane>();
  /** Lanes with something to send and nothing in flight, oldest first. Whoever takes one checks that it still has. */
  readonly ready = new Set<Lane>();
  /** Likewise, but their next event must go out alone. */
  readonly suspects = new Set<Lane>();
  /** Lanes that are empty, and whose next events are to be read from the log. */
  readonly hungry = new Set<Lane>();
  /** Keys whose holds differ from what is stored, with their slots. */
  changed = new Map<string, Slot>();
  unsentBytes = 0;
  heldKeys = 0;
  /** Whether any event was finished since the last reset. */
  progressed = false;
  readonly #clock: Clock;
  readonly #onWake: () => void;

  constructor(clock: Clock, onWake: () => void) {
    this.#clock = clock;
    this.#onWake = onWake;
  }

  addSlot(index: number, { scanned, handled, replay }: SlotProgress): void {
    const marks = { scanned, finished: scanned, stored: scanned, handled, replay };
    this.slots.set(index, { index, ...marks, inFlight: 0, draining: false });
  }

  /** Forgets slots, none of whose events may be in flight. */
  dropSlots(slots: ReadonlySet<Slot>): void {
    for (const slot of slots) this.slots.delete(slot.index);
    for (const lane of this.lanes.values()) {
      if (!slots.has(lane.slot)) continue;
      this.#cut(lane);
      lane.cancelWake?.();
      if (lane.held) this.heldKeys--;
      for (const queue of [this.ready, this.suspects, this.hungry]) queue.delete(lane);
      this.lanes.delete(lane.key);
    }
    for (const [key, slot] of this.changed) if (slots.has(slot)) this.changed.delete(key);
  }

  /** Takes up a hold from the storage, for a key that has nothing in memory. */
  restore({ key, slot: index, erased, ...failure }: StoredHold): void {
    const slot = this.slots.get(index) as Slot;
    const lane = this.#laneOf(key, slot);
    if (!lane.held) this.heldKeys++;
    lane.held = true;
    lane.behind = failure.position;
    slot.finished = Math.max(slot.finished, failure.position - 1);
    this.#setFailure(lane, failure.attempts > 0 && !erased ? { ...failure, error: "" } : undefined);
    if (erased) this.changed.set(key, slot);
    this.review(lane);
  }

  /** Takes an event from the scan. */
  add(key: string, slot: Slot, event: RecordedEvent): void {
    const lane = this.#laneOf(key, slot);
    if (lane.behind === undefined) this.push(lane, event);
  }

  push(lane: Lane, event: RecordedEvent): void {
    const entry = lane.push(event);
    this.unsentBytes += entry.size;
    if (lane.unsent === entry) this.review(lane);
  }

  /** Says that the lane has been given its events below `position`. */
  caughtUp(lane: Lane, position: number): void {
    lane.behind = position > lane.slot.scanned ? undefined : position;
    this.changed.set(lane.key, lane.slot);
    this.hungry.delete(lane);
    this.review(lane);
  }

  /** An event that is no longer in flight counts as handled. */
  finish(entry: Entry): void {
    const { lane } = entry;
    const { slot } = lane;
    const { position } = entry.event;
    lane.remove(entry);
    if (position > lane.finished) lane.finished = position;
    if (position > slot.finished) slot.finished = position;
    if (position > slot.handled) slot.handled = position;
    if (lane.failure?.position === position) this.#setFailure(lane, undefined);
    if (lane.held) this.changed.set(lane.key, slot);
    this.progressed = true;
    this.review(lane);
  }

  /** The lane's deliveries from `entry` on are no longer in flight, and will be sent again. */
  takeBack(entry: Entry, failure?: Failure): void {
    const { lane } = entry;
    const end = lane.unsent;
    lane.unsent = entry;
    for (let taken: Entry | undefined = entry; taken && taken !== end; taken = taken.next) {
      if (taken.erased) lane.remove(taken);
      else this.unsentBytes += taken.size;
    }
    if (failure && !entry.erased) {
      this.#setFailure(lane, failure);
      this.#hold(lane);
      // Later events that were acked out of turn come again too, and only the log still has them.
      if (lane.resting || lane.finished > failure.position) this.spill(lane);
    }
    this.review(lane);
  }

  /** Leaves the lane's unsent events to be read from the log when their turn comes. */
  spill(lane: Lane): void {
    if (!lane.unsent) return;
    lane.behind = lane.unsent.event.position;
    this.#cut(lane);
    this.#hold(lane);
  }

  erase(streams: ReadonlySet<string>): void {
    for (const lane of this.lanes.values()) {
      let sent = true;
      for (let entry = lane.first; entry; entry = entry.next) {
        if (entry === lane.unsent) sent = false;
        if (!streams.has(entry.event.stream) || entry.event.type === DELETED_TYPE) continue;
        entry.erased = true;
        if (sent) continue;
        lane.remove(entry);
        this.unsentBytes -= entry.size;
        if (lane.held) this.changed.set(lane.key, lane.slot);
      }
      this.review(lane);
    }
  }

  /** Puts a lane in the queue that its state calls for, or forgets it when it has no work left. */
  review(lane: Lane): void {
    if (lane.failure && lane.lowest > lane.failure.position) this.#setFailure(lane, undefined);
    if (lane.unsent) {
      if (lane.consumer) lane.consumer.topUps.add(lane);
      else if (lane.failure?.suspect && lane.attemptsOf(lane.unsent) > 0) {
        this.ready.delete(lane);
        this.suspects.add(lane);
      } else this.ready.add(lane);
    } else if (lane.first) return;
    else if (lane.behind === undefined) {
      this.lanes.delete(lane.key);
      if (!lane.held) return;
      this.heldKeys--;
      this.changed.set(lane.key, lane.slot);
    } else if (!lane.resting) this.hungry.add(lane);
  }

  #laneOf(key: string, slot: Slot): Lane {
    let lane = this.lanes.get(key);
    if (!lane) {
      lane = new Lane(key, slot);
      this.lanes.set(key, lane);
    }
    return lane;
  }

  #hold(lane: Lane): void {
    if (!lane.held) this.heldKeys++;
    lane.held = true;
    this.changed.set(lane.key, lane.slot);
  }

  #cut(lane: Lane): void {
    while (lane.unsent) {
      this.unsentBytes -= lane.unsent.size;
      lane.remove(lane.unsent);
    }
  }

  #setFailure(lane: Lane, failure: Failure | undefined): void {
    lane.cancelWake?.();
    lane.cancelWake = undefined;
    lane.failure = failure;
    if (!failure?.wakeAt) return;
    lane.cancelWake = this.#clock.after(failure.wakeAt - this.#clock.now(), () => {
      failure.wakeAt = 0;
      this.changed.set(lane.key, lane.slot);
      this.review(lane);
      this.#onWake();
    });
  }
}
