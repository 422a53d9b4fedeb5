import { type Context, describeFailure } from "../context.js";
import type { SubscriptionOverview, Subscriptions } from "../subscriptions/index.js";
import { withDeadline } from "./deadline.js";

/** Each is three series. */
const MOST_SUBSCRIPTIONS = 1000;
/** In milliseconds, well inside the 10 s that Prometheus gives a scrape. */
const PATIENCE = 5000;

/** Reads how subscriptions stand. A slow or failing database gives none, so that the other metrics still get out. */
export function subscriptionReader(
  { clock, logger }: Context,
  subscriptions: Subscriptions,
): () => Promise<SubscriptionOverview[]> {
  let reading: Promise<SubscriptionOverview[]> | undefined;
  return () => {
    // Scrapes that overlap share one reading, so they cannot pile up on the database.
    reading ??= subscriptions
      .overview(MOST_SUBSCRIPTIONS)
      .catch((error) => {
        logger.warn(describeFailure(error), "cannot read subscriptions for metrics");
        return [];
      })
      .finally(() => {
        reading = undefined;
      });
    return withDeadline(clock, PATIENCE, reading, []);
  };
}
