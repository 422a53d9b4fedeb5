/** Counts work in progress, so that stopping and tests can wait for its end. */
export class Activity {
  /** Rises whenever work begins. */
  begun = 0;
  #busy = 0;
  #waiting: (() => void)[] = [];

  begin(): void {
    this.begun++;
    this.#busy++;
  }

  end(): void {
    if (--this.#busy === 0 && this.#waiting.length > 0) for (const wake of this.#waiting.splice(0)) wake();
  }

  async during<T>(work: () => Promise<T>): Promise<T> {
    this.begin();
    try {
      return await work();
    } finally {
      this.end();
    }
  }

  async idle(): Promise<void> {
    if (this.#busy > 0) await new Promise<void>((resolve) => this.#waiting.push(resolve));
  }
}
