import type { Hold, SlotProgress } from "../storage/subscription-storage.js";
import type { Backlog } from "./backlog.js";
import type { Slot } from "./lane.js";

/** A backlog's durable state at one moment. Its parts are true only together, so they are stored together. */
export interface Progress {
  slots: Map<number, SlotProgress>;
  put: Hold[];
  drop: string[];
  /** Call it once, with whether this is known to be stored. */
  settle(stored: boolean): void;
}

export function takeProgress(backlog: Backlog): Progress {
  const { changed, lanes } = backlog;
  backlog.changed = new Map();
  const put: Hold[] = [];
  const drop: string[] = [];
  for (const key of changed.keys()) {
    const lane = lanes.get(key);
    // A key goes back to its slot only past what is stored for the slot, which therefore never moves back.
    if (lane?.held && !lane.failure && lane.behind === undefined && lane.lowest > lane.slot.stored) {
      lane.held = false;
      backlog.heldKeys--;
    }
    if (lane?.held) put.push(lane.toHold());
    else drop.push(key);
  }

  const slots = new Map<number, SlotProgress>();
  for (const { index, scanned, handled, replay } of backlog.slots.values()) {
    slots.set(index, { scanned, pending: [], handled, replay });
  }
  for (const { held, first, slot } of lanes.values()) {
    if (held) continue;
    const progress = slots.get(slot.index) as SlotProgress;
    let entry = first;
    for (; entry && entry.event.position <= slot.finished; entry = entry.next) {
      progress.pending.push(entry.event.position);
    }
    // What was only read ahead need not be listed: the next owner scans it again.
    if (entry) progress.scanned = Math.min(progress.scanned, entry.event.position - 1);
  }
  for (const [index, { pending, scanned }] of slots) {
    pending.sort((a, b) => a - b);
    const slot = backlog.slots.get(index) as Slot;
    slot.stored = Math.max(slot.stored, scanned);
  }

  function settle(stored: boolean): void {
    for (const [key, slot] of changed) {
      if (!stored && backlog.slots.get(slot.index) === slot) backlog.changed.set(key, slot);
      const failure = lanes.get(key)?.failure;
      // Many keys may be held, and only operators read their errors.
      if (failure?.parkedAt && !backlog.changed.has(key) && !lanes.get(key)?.first) failure.error = "";
    }
  }
  return { slots, put, drop, settle };
}
