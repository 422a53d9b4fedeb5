/**
 * Hands items from callbacks to one async reader. It has no bound of its own:
 * whoever puts items in limits how many are outstanding.
 */
export class Mailbox<T> implements AsyncIterable<T> {
  #items: T[] = [];
  #end: { error?: unknown } | undefined;
  #wake: (() => void) | undefined;

  get size(): number {
    return this.#items.length;
  }

  put(item: T): void {
    if (this.#end) return;
    this.#items.push(item);
    this.#signal();
  }

  /** The reader gets what was put before, and then the end or the error. Only the first call counts. */
  close(error?: unknown): void {
    this.#end ??= { error };
    this.#signal();
  }

  /** Waits for items and takes all that have gathered. Gives none once the mailbox is closed and empty. */
  async take(): Promise<T[]> {
    while (this.#items.length === 0) {
      if (this.#end?.error !== undefined) throw this.#end.error;
      if (this.#end) return [];
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    const items = this.#items;
    this.#items = [];
    return items;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<T> {
    for (let items = await this.take(); items.length > 0; items = await this.take()) yield* items;
  }

  #signal(): void {
    this.#wake?.();
    this.#wake = undefined;
  }
}
