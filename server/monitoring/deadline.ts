import type { Clock } from "../../sdk/time/clock.js";

/** Settles like `work`, or gives `late` after `delay` milliseconds. The work itself goes on. */
export function withDeadline<T, Late>(clock: Clock, delay: number, work: Promise<T>, late: Late): Promise<T | Late> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(delay, () => resolve(late));
    work.then(resolve, reject).finally(cancel);
  });
}
