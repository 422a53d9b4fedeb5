/**
 * Items under small numbers, which are used again once free. A `Map` that is added to and deleted from at this rate
 * chains each table that it outgrows to the next, which keeps dead items alive through minor collections.
 */
export class Numbered<T> {
  readonly #items: (T | undefined)[] = [];
  readonly #free: number[] = [];

  get size(): number {
    return this.#items.length - this.#free.length;
  }

  /** Gives the item's number. */
  add(item: T): number {
    const number = this.#free.pop() ?? this.#items.length;
    this.#items[number] = item;
    return number;
  }

  take(number: number): T | undefined {
    const item = this.#items[number];
    if (item === undefined) return undefined;
    this.#items[number] = undefined;
    this.#free.push(number);
    return item;
  }

  values(): T[] {
    return this.#items.filter((item) => item !== undefined);
  }
}
