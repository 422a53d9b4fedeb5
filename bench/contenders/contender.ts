/** The knob that a contender is tuned by. Each contender says what the values mean. */
export interface Setting {
  label: string;
  pool?: number;
  batch?: number;
  copy?: boolean;
}

export interface Target {
  databaseUrl: string;
  /** The Factline server, for the contenders that have one. */
  address: string;
}

/** One store, as the workloads drive it. What a store has no feature for is left out. */
export interface Contender {
  /** Stores `count` new events. `expected` is the stream's version beforehand; unset, any will do. */
  append(stream: string, count: number, expected?: number): Promise<unknown>;
  /** Counts the stored events with SQL, past the store's own code. */
  stored(): Promise<number>;
  /** Reads and decodes a whole stream, and sums the events' `quantity`. */
  read?(stream: string): Promise<number>;
  /** Has an aggregate handle one command, which stores one event. */
  dispatch?(id: string): Promise<unknown>;
  /** Starts a new durable reactor at the origin. The result stops it, once its progress is stored. */
  react?(name: string, handle: (quantity: number) => void): Promise<() => Promise<void>>;
  close(): Promise<void>;
}

export interface ContenderKind {
  title: string;
  /** Whether it needs a Factline server on its database. */
  served: boolean;
  open(target: Target, setting: Setting): Promise<Contender>;
}
