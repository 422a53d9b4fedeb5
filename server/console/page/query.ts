import { useEffect, useMemo, useState } from "preact/hooks";
import { sleep, systemClock } from "../../../sdk/time/clock.js";

export interface Query<T> {
  /** The last answer. It stays through later failures. */
  data: T | undefined;
  error: unknown;
  refresh(): void;
}

/** Runs `work` while the tab can be seen. Hidden tabs would use up the six connections that all tabs share. */
export function useWhileVisible(work: (signal: AbortSignal) => unknown, inputs: readonly unknown[]): void {
  useEffect(() => {
    let running: AbortController | undefined;
    const update = (): void => {
      running?.abort();
      running = document.hidden ? undefined : new AbortController();
      if (running) work(running.signal);
    };
    update();
    document.addEventListener("visibilitychange", update);
    return () => {
      document.removeEventListener("visibilitychange", update);
      running?.abort();
    };
  }, inputs);
}

const RETRY = 2000;

/** Loads whenever `inputs` change, again after a failure, and with `every` again and again, one call at a time. */
export function useQuery<T>(
  load: (signal: AbortSignal) => Promise<T>,
  inputs: readonly unknown[],
  every?: number,
): Query<T> {
  const question = useMemo(() => ({}), inputs);
  const [answer, setAnswer] = useState<{ question?: object; data?: T; error?: unknown }>({});
  const [round, setRound] = useState(0);
  useWhileVisible(
    async (signal) => {
      while (!signal.aborted) {
        try {
          const data = await load(signal);
          if (!signal.aborted) setAnswer({ question, data });
          if (every === undefined) return;
        } catch (error) {
          if (signal.aborted) return;
          setAnswer((last) => ({ question, data: last.question === question ? last.data : undefined, error }));
        }
        await sleep(systemClock, every ?? RETRY, signal);
      }
    },
    [question, round],
  );
  const { data, error } = answer.question === question ? answer : {};
  return { data, error, refresh: () => setRound((last) => last + 1) };
}
