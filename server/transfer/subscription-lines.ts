import { FactlineError } from "../../sdk/errors/factline-error.js";
import type { SubscriptionStorage } from "../storage/subscription-storage.js";
import {
  checkExportedHold,
  checkExportedSubscription,
  type ExportedHold,
  type ExportedSubscription,
} from "../storage/subscription-transfer.js";
import { timeText } from "./item-lines.js";
import { atLine, type Line, type Members } from "./json-line.js";

export type SubscriptionItem =
  { record: "subscription"; value: ExportedSubscription } | { record: "held"; value: ExportedHold };

const PAGE = { subscriptions: 20, holds: 500 };

/** Each subscription, followed by its held keys. */
export async function* subscriptionLines(storage: SubscriptionStorage, namespace: string): AsyncGenerator<string[]> {
  let after: string | undefined = "";
  while (after !== undefined) {
    const page = await storage.exportSubscriptions(namespace, after, PAGE.subscriptions);
    for (const { name, version, filters, partition, slots } of page) {
      // Members are named one by one, since a storage may give them in any order.
      const members = {
        record: "subscription",
        name,
        version,
        filters: filters.map(({ streams, streamPrefixes, types, tags, correlationId }) => {
          return { streams, streamPrefixes, types, tags, correlationId };
        }),
        partition: { by: partition.by, metadataKey: partition.metadataKey },
        slots: slots.map(({ scanned, pending, handled, replay }) => ({ scanned, pending, handled, replay })),
      };
      yield [JSON.stringify(members)];
      yield* heldLines(storage, namespace, name);
    }
    after = page[PAGE.subscriptions - 1]?.name;
  }
}

async function* heldLines(storage: SubscriptionStorage, namespace: string, name: string): AsyncGenerator<string[]> {
  let after: string | undefined;
  do {
    const page = await storage.exportHolds(namespace, name, after, PAGE.holds);
    yield page.map(({ subscription, key, slot, position, attempts, error, suspect, wakeAt, parkedAt }) => {
      const times = { wakeAt: timeText(wakeAt || undefined), parkedAt: timeText(parkedAt || undefined) };
      return JSON.stringify({ record: "held", subscription, key, slot, position, attempts, error, suspect, ...times });
    });
    after = page[PAGE.holds - 1]?.key;
  } while (after !== undefined);
}

export function readSubscription(members: Members): ExportedSubscription {
  return checkExportedSubscription(members.pick("name", "version", "filters", "partition", "slots"));
}

export function readHeld(members: Members): ExportedHold {
  return checkExportedHold({
    ...members.pick("subscription", "key", "slot", "position", "attempts", "error", "suspect"),
    wakeAt: members.optionalTime("wakeAt") ?? 0,
    parkedAt: members.optionalTime("parkedAt") ?? 0,
  });
}

/** Storing them again changes nothing. */
export async function restoreSubscriptions(
  storage: SubscriptionStorage,
  namespace: string,
  items: readonly (SubscriptionItem & Pick<Line, "number">)[],
): Promise<void> {
  const held = new Map<string, { number: number; holds: ExportedHold[] }>();
  for (const { record, value, number } of items) {
    if (record === "subscription") await storage.importSubscription(namespace, value);
    else if (held.has(value.subscription)) held.get(value.subscription)?.holds.push(value);
    else held.set(value.subscription, { number, holds: [value] });
  }
  for (const { number, holds } of held.values()) {
    await storage.importHolds(namespace, holds).catch((error) => {
      throw error instanceof FactlineError && error.reason === "INVALID_FIELD" ? atLine(number, error) : error;
    });
  }
}
