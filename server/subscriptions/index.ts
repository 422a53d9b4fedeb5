import type { Context } from "../context.js";
import type { Events } from "../events/index.js";
import { fromPageToken, toPageToken } from "../events/page-token.js";
import { checkName } from "../events/rules.js";
import { PAGE_BYTES } from "../storage/page.js";
import type { Hold } from "../storage/subscription-storage.js";
import { admitOptions } from "./admission.js";
import { type AwaitRequest, awaitSubscriptions } from "./await.js";
import { Consumer, type ConsumerOptions } from "./consumer.js";
import { toKey } from "./keys.js";
import { Memberships, type Tuning } from "./memberships.js";
import { subscriptionNotFound } from "./refusals.js";
import { openSession, type Session } from "./session.js";
import { rewind } from "./sharing.js";
import { toNotice } from "./signals.js";
import { type Summary, summarize } from "./summary.js";

/** Items in a page. The most parked keys, with the longest keys and errors, still fit a reply. */
const PAGE = { subscriptions: 100, parked: 500 };

export interface SubscriptionOverview extends Omit<Summary, "filters" | "partition"> {
  namespace: string;
}

export interface Subscriptions {
  /** A 0 among the options stands for the default. A bad request throws before this returns. */
  subscribe(namespace: string, options: ConsumerOptions): Session;
  get(namespace: string, name: string): Promise<Summary>;
  list(namespace: string, pageToken: string): Promise<{ subscriptions: Summary[]; nextPageToken: string }>;
  delete(namespace: string, name: string): Promise<void>;
  reset(namespace: string, name: string, after: number): Promise<void>;
  listParked(namespace: string, name: string, pageToken: string): Promise<{ parked: Hold[]; nextPageToken: string }>;
  /** Without a key, all. Gives how many. */
  retryParked(namespace: string, name: string, key: string | undefined): Promise<number>;
  skipParked(namespace: string, name: string, key: string): Promise<boolean>;
  /** Gives the subscriptions that have not handled the events in time. */
  waitFor(namespace: string, request: AwaitRequest): Promise<string[]>;
  /** The first `limit` (default: 1,000) subscriptions of all namespaces, as they are stored. For metrics. */
  overview(limit?: number): Promise<SubscriptionOverview[]>;
  close(): Promise<void>;
}

export function createSubscriptions(context: Context, events: Events, tuning: Tuning = {}): Subscriptions {
  const { subscriptions: storage, notices } = context.storage;
  const memberships = new Memberships(context, events, tuning);

  /** Stores what this server knows, so that a caller finds its own acks and nacks. */
  async function flush(namespace: string, name: string): Promise<void> {
    checkName("name", name);
    await memberships.find(namespace, name)?.flush();
  }

  /** Tells every server of a change, and waits until this one has acted on it. */
  async function announce(namespace: string, name: string): Promise<void> {
    notices.send(toNotice("changed", namespace, name));
    // The change is made, and must not be reported as failed.
    await flush(namespace, name).catch(() => {});
  }

  async function summaries(namespace: string, from: string, limit: number): Promise<Summary[]> {
    const listed = await storage.list(namespace, from, limit);
    const head = listed.length > 0 ? await context.storage.events.head(namespace) : 0;
    return listed.map((one) => summarize(one, head));
  }

  async function release(namespace: string, name: string, key: string | undefined, skip: boolean): Promise<number> {
    await flush(namespace, name);
    const released = await storage.release(namespace, name, key === undefined ? key : toKey(key), skip);
    if (released === undefined) throw subscriptionNotFound(name);
    if (released > 0) await announce(namespace, name);
    return released;
  }

  return {
    subscribe(namespace, options) {
      const consumer = new Consumer(admitOptions(options));
      return openSession(memberships.open(namespace, options.name), consumer);
    },

    async get(namespace, name) {
      await flush(namespace, name);
      const [summary] = await summaries(namespace, name, 1);
      if (summary?.name !== name) throw subscriptionNotFound(name);
      return summary;
    },

    async list(namespace, pageToken) {
      const [from = ""] = fromPageToken(pageToken, "string") ?? [];
      await Promise.all([...memberships.in(namespace)].map((membership) => membership.flush()));
      const found = await summaries(namespace, from, PAGE.subscriptions + 1);
      let count = 0;
      for (let bytes = 0; count < Math.min(found.length, PAGE.subscriptions) && bytes < PAGE_BYTES; count++) {
        bytes += Buffer.byteLength(JSON.stringify(found[count]));
      }
      const next = found[count];
      return { subscriptions: found.slice(0, count), nextPageToken: next ? toPageToken(next.name) : "" };
    },

    async delete(namespace, name) {
      checkName("name", name);
      if (!(await storage.delete(namespace, name))) throw subscriptionNotFound(name);
      await announce(namespace, name);
    },

    async reset(namespace, name, after) {
      await flush(namespace, name);
      for (let done: number | undefined; done === undefined; ) {
        const stored = await storage.load(namespace, name);
        if (!stored) throw subscriptionNotFound(name);
        const state = { ...stored.state, resetTo: after };
        rewind(state, after);
        done = await storage.commit(namespace, name, stored.revision, { state, clear: true });
      }
      await announce(namespace, name);
    },

    async listParked(namespace, name, pageToken) {
      const [after] = fromPageToken(pageToken, "string") ?? [];
      await flush(namespace, name);
      const found = await storage.holds(namespace, name, { which: "parked", after, limit: PAGE.parked + 1 });
      if (found.length === 0 && !(await storage.load(namespace, name))) throw subscriptionNotFound(name);
      const last = found.length > PAGE.parked ? found[PAGE.parked - 1] : undefined;
      return { parked: found.slice(0, PAGE.parked), nextPageToken: last ? toPageToken(last.key) : "" };
    },

    retryParked: (namespace, name, key) => release(namespace, name, key, false),
    skipParked: async (namespace, name, key) => (await release(namespace, name, key, true)) > 0,
    waitFor: (namespace, request) => awaitSubscriptions(context, memberships, namespace, request),

    async overview(limit = 1000) {
      const all: SubscriptionOverview[] = [];
      for (const namespace of await storage.namespaces(limit)) {
        for (let from: string | undefined = ""; from !== undefined && all.length < limit; ) {
          const size = Math.min(PAGE.subscriptions, limit - all.length);
          const found = await summaries(namespace, from, size + 1);
          for (const { filters: _, partition: __, ...rest } of found.slice(0, size)) all.push({ namespace, ...rest });
          from = found[size]?.name;
        }
      }
      return all;
    },

    close: () => memberships.close(),
  };
}
