export type Topic = "events" | "schedules" | "subscriptions" | "tokens";

/** A hint to look at the storage. Of notices that differ only in `value`, another server may get just the last. */
export interface Notice {
  topic: Topic;
  namespace: string;
  /** What it is about, such as a subscription's name. */
  subject?: string;
  value?: number;
}

/** Wakes servers. A notice to another server can be lost, so whoever listens also polls. */
export interface Notices {
  /** Reaches this server's listeners before it returns, and the other servers soon after. */
  send(notice: Notice): void;
  /** The returned function stops listening. */
  listen(topic: Topic, listener: (notice: Notice) => void): () => void;
  /** False while notices from other servers are known not to arrive, as behind a transaction pooler: poll faster. */
  readonly reliable: boolean;
}

/** Notices within one process. */
export function createLocalNotices(): Notices {
  const listeners = new Set<{ topic: Topic; listener: (notice: Notice) => void }>();
  return {
    reliable: true,
    send(notice: Notice): void {
      for (const { topic, listener } of listeners) if (topic === notice.topic) listener(notice);
    },
    listen(topic: Topic, listener: (notice: Notice) => void): () => void {
      const entry = { topic, listener };
      listeners.add(entry);
      return () => void listeners.delete(entry);
    },
  };
}
