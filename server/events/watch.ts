import { onAbort } from "../../sdk/flow/abort.js";
import type { Clock } from "../../sdk/time/clock.js";
import { LIMITS } from "../../sdk/wire/limits.js";
import type { Filter } from "../storage/filter.js";
import type { Page } from "../storage/page.js";
import { checkFilters } from "./rules.js";
import type { Tails } from "./tails.js";

const HEARTBEAT = 5000;

export interface WatchOptions {
  filters: readonly Filter[];
  /** Unset: from now. */
  after: number | undefined;
  /** The watch ends by throwing this signal's reason. */
  signal: AbortSignal;
}

export async function* watch(
  tails: Tails,
  clock: Clock,
  namespace: string,
  { filters, after, signal }: WatchOptions,
): AsyncGenerator<Page> {
  checkFilters("filters", filters);
  const { tail, release } = await tails.open(namespace);
  let wake = (): void => {};
  let heartbeatDue = false;
  let cancelHeartbeat = (): void => {};
  const beat = (): void => {
    cancelHeartbeat = clock.after(HEARTBEAT, () => {
      heartbeatDue = true;
      beat();
      wake();
    });
  };
  beat();
  const stops = [tail.onAdvance(() => wake()), onAbort(signal, () => wake()), () => cancelHeartbeat(), release];
  try {
    let scanned = after ?? tail.head;
    yield { events: [], scanned };
    while (true) {
      signal.throwIfAborted();
      if (scanned < tail.head || heartbeatDue) {
        const page = await tail.read(filters, scanned, LIMITS.page);
        scanned = page.scanned;
        if (page.events.length === 0 && !heartbeatDue) continue;
        heartbeatDue = false;
        yield page;
      } else {
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
      }
    }
  } finally {
    for (const stop of stops) stop();
  }
}
