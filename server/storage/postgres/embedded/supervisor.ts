import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { backoff } from "../../../../sdk/time/backoff.js";
import type { Program } from "./program.js";

/** How long a clean shutdown may take. After that Postgres quits, and recovers from its log at the next start. */
const SHUTDOWN_TIMEOUT = 20_000;

/** Starts Postgres, and starts it again whenever it ends. The result stops it for good. */
export async function supervise(
  start: (signal: AbortSignal) => Promise<Program>,
  logger: Logger | undefined,
): Promise<() => Promise<void>> {
  const stopping = new AbortController();
  const { signal } = stopping;
  let postgres = await start(signal);

  async function restart(): Promise<void> {
    for (let attempt = 1; !signal.aborted; attempt++) {
      try {
        await sleep(backoff(attempt), undefined, { signal });
        postgres = await start(signal);
        if (signal.aborted) postgres.signal("SIGINT");
        else logger?.info("The embedded Postgres is running again");
        return;
      } catch (error) {
        if (!signal.aborted) logger?.error({ error: (error as Error).message }, "The embedded Postgres is still down");
      }
    }
  }

  async function watch(): Promise<void> {
    for (let cause = await postgres.ended; !signal.aborted; cause = await postgres.ended) {
      logger?.error({ cause }, "The embedded Postgres has ended; starting it again");
      await restart();
    }
  }

  const watching = watch();
  return async () => {
    stopping.abort();
    postgres.signal("SIGINT");
    const timer = setTimeout(() => postgres.signal("SIGQUIT"), SHUTDOWN_TIMEOUT);
    await watching;
    clearTimeout(timer);
  };
}
