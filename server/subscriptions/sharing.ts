import { checkpointOf } from "../storage/subscription-state.js";
import { type Member, SLOTS, type SlotState, type SubscriptionState } from "../storage/subscription-storage.js";

/** How many lists of filters a subscription remembers, beyond those that consumers still want. */
const REMEMBERED_FILTERS = 16;

/** What one server brings to a subscription. */
export interface Share {
  lease: string;
  /** Unset when it has no consumer. */
  member: Member | undefined;
  /** The digests that its consumers want, in the order in which they came. */
  digests: string[];
  /** For each slot with deliveries in flight, how long it would take to drain, in any unit. */
  burdens(): Map<number, number>;
}

export interface Plan {
  /** Its slots that must deliver no more: they are given up, or will be once their deliveries are answered. */
  draining: Set<number>;
  /** It has all the slots that it is going to get. */
  complete: boolean;
}

/**
 * Makes one server's move in `state`. Servers never talk: each works out the same quotas from the same state, gives
 * up what it has too much of, and takes what is free. A slot is taken from its owner only when that one's lease is gone.
 */
export function share(state: SubscriptionState, leases: readonly string[], own: Share): Plan {
  const { members, slots } = state;
  for (const lease in members) if (!leases.includes(lease)) delete members[lease];
  for (const slot of slots) if (slot.owner !== undefined && !leases.includes(slot.owner)) slot.owner = undefined;
  if (own.member) members[own.lease] = own.member;
  else delete members[own.lease];

  const offered = (digest: string): boolean => Object.values(members).some(({ offers }) => digest in offers);
  state.introduced = [...new Set([...state.introduced, ...own.digests])].filter(
    (digest, index, all) => index >= all.length - REMEMBERED_FILTERS || offered(digest),
  );
  const wanted = state.introduced.findLast(offered) ?? state.digest;

  const quota = wanted === state.digest ? quotaOf(own.lease, members, wanted) : 0;
  const owned = [...slots.keys()].filter((index) => slots[index]?.owner === own.lease);
  const draining = new Set<number>();
  if (owned.length > quota) {
    const burdens = own.burdens();
    for (const index of owned.sort((a, b) => (burdens.get(b) ?? 0) - (burdens.get(a) ?? 0)).slice(quota)) {
      draining.add(index);
      if (!burdens.has(index)) (slots[index] as SlotState).owner = undefined;
    }
  }

  // Filters change between owners, when no event is in flight under the old ones.
  if (wanted !== state.digest && own.digests.includes(wanted) && slots.every(({ owner }) => owner === undefined)) {
    if (draining.size > 0) return { draining, complete: false };
    const checkpoint = checkpointOf(state);
    for (const slot of slots) Object.assign(slot, { scanned: checkpoint, pending: [] });
    state.digest = wanted;
    return share(state, leases, own);
  }

  const free = slots.filter(({ owner }) => owner === undefined).slice(0, Math.max(0, quota - owned.length));
  for (const slot of free) slot.owner = own.lease;
  return { draining, complete: wanted === state.digest && owned.length + free.length >= quota };
}

/** Slots go to servers in proportion to their consumers that answer, or evenly while none does. */
function quotaOf(lease: string, members: Record<string, Member>, digest: string): number {
  const able = Object.keys(members)
    .sort()
    .flatMap((id) => {
      const weight = members[id]?.offers[digest];
      return weight === undefined ? [] : [{ id, weight, slots: 0 }];
    });
  const answering = able.filter(({ weight }) => weight > 0);
  const takers = answering.length > 0 ? answering : able.map((taker) => ({ ...taker, weight: 1 }));
  if (!takers.some(({ id }) => id === lease)) return 0;
  for (let given = 0; given < SLOTS; given++) {
    takers.reduce((least, next) => (next.slots / next.weight < least.slots / least.weight ? next : least)).slots++;
  }
  return takers.find(({ id }) => id === lease)?.slots ?? 0;
}

/** Moves every slot to `after`. Whoever stores this also clears the holds. */
export function rewind(state: SubscriptionState, after: number): void {
  state.generation++;
  for (const slot of state.slots) Object.assign(slot, { scanned: after, pending: [], replay: slot.handled });
}
