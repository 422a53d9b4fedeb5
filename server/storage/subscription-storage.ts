import type { Filter } from "./filter.js";
import type { SubscriptionTransfer } from "./subscription-transfer.js";

/** How many slots a subscription's keys hash into. Stored checkpoints depend on it. */
export const SLOTS = 32;

export interface Partition {
  by: "stream" | "none" | "correlation-id" | "metadata";
  /** Empty unless `by` is `metadata`. */
  metadataKey: string;
}

/** Every matching event of the slot up to `scanned` is handled, except those in `pending` and those of held keys. */
export interface SlotProgress {
  scanned: number;
  /** Ascending. */
  pending: number[];
  /** The highest position ever handled. A reset does not lower it. */
  handled: number;
  /** Events up to here come again because of a reset. */
  replay: number;
}

export interface SlotState extends SlotProgress {
  /** The lease of the server that delivers this slot's keys. */
  owner?: string;
}

/** A server that has consumers for the subscription. */
export interface Member {
  consumers: number;
  /** For the digest of each list of filters that they want, how many of them are answering. */
  offers: Record<string, number>;
}

/** The part of a subscription that changes as it runs. It is replaced as a whole, which fences a stale writer. */
export interface SubscriptionState {
  version: 1;
  /** Tells a subscription from an earlier one of its name. */
  id: string;
  /** Rises with each reset. */
  generation: number;
  partition: Partition;
  /** Where the last reset put the checkpoint, for as long as another partition may still be chosen. */
  resetTo?: number;
  /** The digest of the filters in force. */
  digest: string;
  /** Digests of filters, in the order of their introduction. */
  introduced: string[];
  /** By lease. */
  members: Record<string, Member>;
  slots: SlotState[];
}

/** A key whose events from `position` on are unhandled, whatever its slot says. */
export interface Hold {
  key: string;
  slot: number;
  position: number;
  /** How often the event at `position` has failed. */
  attempts: number;
  error: string;
  /** The event is to be delivered with no other beside it. */
  suspect: boolean;
  /** When a delayed retry is due. 0: there is no delay. */
  wakeAt: number;
  /** 0: it is not parked. */
  parkedAt: number;
}

export interface StoredHold extends Hold {
  /** No event is at `position` any more. */
  erased: boolean;
}

export interface StoredSubscription {
  name: string;
  /** Rises with every change, and is never used twice for one name. */
  revision: number;
  /** Rises whenever an operator releases parked keys. */
  releases: number;
  filters: Filter[];
  state: SubscriptionState;
  /** The leases that existed when this was read. */
  leases: string[];
}

export interface LoadedSubscription extends StoredSubscription {
  /** Those of the keys asked about that are held, with their first unhandled positions. */
  held: [key: string, position: number][];
}

export interface ListedSubscription extends StoredSubscription {
  parked: number;
  /** The lowest position of the holds that wait for neither a time nor an operator. */
  firstActiveHold: number | null;
}

export interface SubscriptionChange {
  state: SubscriptionState;
  /** Unset: as before. */
  filters?: Filter[];
  /** Remove every hold first. */
  clear?: boolean;
  put?: Hold[];
  /** Keys that are held no longer. */
  drop?: string[];
}

export interface HoldQuery {
  /** `unblocked` are those that are not parked, or whose event was erased. */
  which: "all" | "parked" | "unblocked";
  /** Unset: all. */
  slots?: number[];
  /** Unset: from the first key. */
  after?: string;
  limit: number;
}

export interface SubscriptionRecords {
  /** Reads a subscription and the holds of `keys`, as of one moment. */
  load(namespace: string, name: string, keys?: readonly string[]): Promise<LoadedSubscription | undefined>;
  /** Applies all of `change` if the subscription is at `revision` (0: absent), and gives its new revision. */
  commit(namespace: string, name: string, revision: number, change: SubscriptionChange): Promise<number | undefined>;
  /** Gives false when there was none. */
  delete(namespace: string, name: string): Promise<boolean>;
  /** Subscriptions from the name `from` on, in byte order. */
  list(namespace: string, from: string, limit: number): Promise<ListedSubscription[]>;
  /** In the byte order of their keys. */
  holds(namespace: string, name: string, query: HoldQuery): Promise<StoredHold[]>;
  /** Unparks one key or all, with `skip` past the event that failed. Gives how many, or nothing for an unknown name. */
  release(namespace: string, name: string, key: string | undefined, skip: boolean): Promise<number | undefined>;
  /** The revision of each, in order; 0 for an absent one. */
  revisions(subscriptions: readonly { namespace: string; name: string }[]): Promise<number[]>;
  /**
   * Makes a lease last `span` more milliseconds, ends the others that have run out, and gives all that are left.
   * Only `create` adds one, so a lease that has been ended stays so.
   */
  renewLease(lease: string, span: number, create: boolean): Promise<string[]>;
  endLease(lease: string): Promise<void>;
  /** The namespaces that have a subscription, in byte order. */
  namespaces(limit: number): Promise<string[]>;
}

export interface SubscriptionStorage extends SubscriptionRecords, SubscriptionTransfer {}
