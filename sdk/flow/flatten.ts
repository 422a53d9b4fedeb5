/**
 * Iterates the items of pages. An async generator would cost several promises an item;
 * this costs one. Each item is converted only when it is asked for, so the result dies young. Leaving the loop
 * ends `pages`.
 */
export function flatten<S, T>(pages: AsyncIterable<readonly S[]>, convert: (item: S) => T): AsyncIterableIterator<T> {
  const source = pages[Symbol.asyncIterator]();
  let page: readonly S[] = [];
  let index = 0;
  let refilling: Promise<boolean> | undefined;

  async function refill(): Promise<boolean> {
    try {
      const result = await source.next();
      if (result.done) return false;
      page = result.value;
      index = 0;
      return true;
    } finally {
      refilling = undefined;
    }
  }

  const iterator: AsyncIterableIterator<T> = {
    [Symbol.asyncIterator]: () => iterator,
    next(): Promise<IteratorResult<T>> {
      if (index < page.length) return Promise.resolve({ done: false, value: convert(page[index++] as S) });
      refilling ??= refill();
      return refilling.then((more) => (more ? iterator.next() : { done: true, value: undefined }));
    },
    async return(): Promise<IteratorResult<T>> {
      page = [];
      await source.return?.();
      return { done: true, value: undefined };
    },
  };
  return iterator;
}
