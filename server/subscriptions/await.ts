import { limitExceeded } from "../../sdk/errors/fields.js";
import { onAbort } from "../../sdk/flow/abort.js";
import { LIMITS } from "../../sdk/wire/limits.js";
import type { Context } from "../context.js";
import { checkName } from "../events/rules.js";
import { matches } from "../storage/filter.js";
import type { LoadedSubscription, SlotState, StoredSubscription } from "../storage/subscription-storage.js";
import { keyOf, slotOf } from "./keys.js";
import type { Memberships } from "./memberships.js";
import { subscriptionNotFound } from "./refusals.js";
import { toNotice } from "./signals.js";
import { readSparse } from "./sparse-read.js";

/** How often the storage is asked about keys that another server has, in case a notice was lost. */
const POLL = { withNotices: 250, withoutNotices: 50 };
const MOST_PAIRS = 1_000_000;

export interface AwaitRequest {
  names: readonly string[];
  positions: readonly number[];
  timeout: number;
  /** The wait ends by throwing this signal's reason. */
  signal?: AbortSignal;
}

/** A subscription, and by key the ascending positions that it has yet to handle. */
interface Debt {
  stored: StoredSubscription;
  owed: Map<string, number[]>;
  /** The storage may know more than it did when it was last asked. */
  stale: boolean;
}

/** Gives the subscriptions that have not handled the events in time. */
export async function awaitSubscriptions(
  context: Context,
  memberships: Memberships,
  namespace: string,
  request: AwaitRequest,
): Promise<string[]> {
  const { clock, storage } = context;
  const names = checkRequest(request);
  let unread = [...new Set(request.positions)].filter((position) => position > 0).sort((a, b) => a - b);

  async function load(name: string, keys?: string[]): Promise<LoadedSubscription> {
    const loaded = await storage.subscriptions.load(namespace, name, keys);
    if (!loaded) throw subscriptionNotFound(name);
    return loaded;
  }

  /** A position past the head names no event yet, and stays unread. */
  async function readEvents(): Promise<void> {
    const [neighbour] = memberships.in(namespace);
    const known = neighbour?.head ?? 0;
    const head = (unread.at(-1) as number) <= known ? known : await storage.events.head(namespace);
    const written = unread.filter((position) => position <= head);
    unread = unread.slice(written.length);
    for await (const events of readSparse(storage.events, namespace, written)) {
      request.signal?.throwIfAborted();
      for (const { stored, owed } of debts) {
        for (const event of events) {
          if (!matches(stored.filters, event)) continue;
          const key = keyOf(stored.state.partition, event);
          if (!owed.get(key)?.push(event.position)) owed.set(key, [event.position]);
        }
      }
    }
  }

  async function collect(debt: Debt): Promise<void> {
    const { name } = debt.stored;
    const engine = memberships.find(namespace, name)?.engine;
    const elsewhere: string[] = [];
    for (const [key, positions] of debt.owed) {
      const handled = engine?.isHandled(key, positions.at(-1) as number);
      if (handled) debt.owed.delete(key);
      else if (handled === undefined) elsewhere.push(key);
    }
    if (elsewhere.length === 0 || !debt.stale) return;
    debt.stale = false;
    storage.notices.send(toNotice("awaited", namespace, name));
    const { state, held } = await load(name, elsewhere);
    const holds = new Map(held);
    const pending = new Set(state.slots.flatMap((slot) => slot.pending));
    for (const key of elsewhere) {
      const { scanned } = state.slots[slotOf(key)] as SlotState;
      const hold = holds.get(key);
      const handled = (position: number): boolean =>
        hold === undefined ? position <= scanned && !pending.has(position) : position < hold;
      if (debt.owed.get(key)?.every(handled)) debt.owed.delete(key);
    }
  }

  const debts: Debt[] = [];
  let woken = false;
  let resume = (): void => {};
  let late = request.timeout === 0;
  let polled = true;
  let cancelPoll = (): void => {};
  const wake = (): void => {
    woken = true;
    resume();
  };
  const poll = (): void => {
    cancelPoll = clock.after(storage.notices.reliable ? POLL.withNotices : POLL.withoutNotices, () => {
      polled = true;
      poll();
      wake();
    });
  };
  poll();
  const timeUp = (): void => {
    late = polled = true;
    wake();
  };
  const stops = [() => cancelPoll(), clock.after(request.timeout, timeUp), onAbort(request.signal, wake)];
  try {
    for (const name of names) {
      const stored = memberships.find(namespace, name)?.stored ?? (await load(name));
      const debt: Debt = { stored, owed: new Map(), stale: true };
      debts.push(debt);
      stops.push(
        memberships.watch(namespace, name, (written) => {
          debt.stale ||= written;
          wake();
        }),
      );
    }
    while (true) {
      request.signal?.throwIfAborted();
      const last = late;
      woken = false;
      if (polled) {
        polled = false;
        for (const debt of debts) debt.stale = true;
        if (unread.length > 0 && debts.length > 0) await readEvents();
      }
      for (const debt of debts) await collect(debt);
      const behind = debts.filter(({ owed }) => owed.size > 0 || unread.length > 0);
      if (last || behind.length === 0) return behind.map(({ stored }) => stored.name);
      if (woken) continue;
      await new Promise<void>((resolve) => {
        resume = resolve;
      });
    }
  } finally {
    for (const stop of stops) stop();
  }
}

function checkRequest({ names, positions }: AwaitRequest): string[] {
  if (names.length > LIMITS.page) throw limitExceeded("names", names.length, LIMITS.page, "names");
  const most = Math.min(LIMITS.requestEvents, Math.floor(MOST_PAIRS / names.length));
  if (positions.length > most) throw limitExceeded("positions", positions.length, most, "positions");
  for (const [index, name] of names.entries()) checkName(`names[${index}]`, name);
  return [...new Set(names)];
}
