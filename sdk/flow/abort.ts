/** Calls `listener` when `signal` aborts, at once if it already has. The returned function stops listening. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (signal?.aborted) listener();
  else signal?.addEventListener("abort", listener, { once: true });
  return () => signal?.removeEventListener("abort", listener);
}

/** Settles like `promise`, or rejects with `failure()` as soon as `signal` aborts. */
export function orAbort<T>(promise: Promise<T>, signal: AbortSignal | undefined, failure: () => unknown): Promise<T> {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    const stop = onAbort(signal, () => reject(failure()));
    promise.then(resolve, reject).finally(stop);
  });
}
