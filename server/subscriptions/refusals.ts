import { FactlineError } from "../../sdk/errors/factline-error.js";
import { quote } from "../../sdk/errors/fields.js";
import type { Partition } from "../storage/subscription-storage.js";

export function subscriptionNotFound(subscription: string): FactlineError {
  const message = `Subscription ${quote(subscription)} does not exist. Check its name and the namespace.`;
  return new FactlineError("SUBSCRIPTION_NOT_FOUND", message, { subscription });
}

export function subscriptionMismatch(subscription: string, { by, metadataKey }: Partition): FactlineError {
  const key = by === "metadata" ? `the metadata entry ${quote(metadataKey)}` : by;
  return new FactlineError(
    "SUBSCRIPTION_MISMATCH",
    `Subscription ${quote(subscription)} is partitioned by ${key}. To change that, stop its consumers and reset it.`,
    { subscription, field: "partition_by" },
  );
}
