import { SubscriptionService } from "../../sdk/gen/factline/v1/subscriptions_pb.js";
import { fromDuration, fromUint64, toTimestamp } from "../../sdk/wire/scalars.js";
import type { Services } from "../services.js";
import { type Route, route } from "./route.js";
import { serveSubscribe } from "./subscription-call.js";
import { toSubscription } from "./subscription-messages.js";

const AWAIT_TIMEOUT = 5000;

export function subscriptionRoutes({ subscriptions }: Services): Route[] {
  const { method } = SubscriptionService;
  return [
    route(method.subscribe, "write", (requests, call) => serveSubscribe(subscriptions, requests, call)),

    route(method.getSubscription, "read", async ({ name }, { namespace }) => ({
      subscription: toSubscription(await subscriptions.get(namespace, name)),
    })),

    route(method.listSubscriptions, "read", async ({ pageToken }, { namespace }) => {
      const page = await subscriptions.list(namespace, pageToken);
      return { subscriptions: page.subscriptions.map(toSubscription), nextPageToken: page.nextPageToken };
    }),

    route(method.deleteSubscription, "admin", async ({ name }, { namespace }) => {
      await subscriptions.delete(namespace, name);
      return {};
    }),

    route(method.resetSubscription, "admin", async ({ name, after }, { namespace }) => {
      await subscriptions.reset(namespace, name, fromUint64(after));
      return {};
    }),

    route(method.listParked, "read", async ({ name, pageToken }, { namespace }) => {
      const page = await subscriptions.listParked(namespace, name, pageToken);
      const parked = page.parked.map(({ key, position, attempts, error, parkedAt }) => ({
        key,
        position: BigInt(position),
        attempts,
        error,
        parkedAt: toTimestamp(parkedAt),
      }));
      return { parked, nextPageToken: page.nextPageToken };
    }),

    route(method.retryParked, "admin", async ({ name, key }, { namespace }) => ({
      retried: await subscriptions.retryParked(namespace, name, key),
    })),

    route(method.skipParked, "admin", async ({ name, key }, { namespace }) => ({
      skipped: await subscriptions.skipParked(namespace, name, key),
    })),

    route(method.awaitSubscriptions, "read", async ({ names, positions, timeout }, { namespace, signal }) => ({
      behind: await subscriptions.waitFor(namespace, {
        names,
        positions: positions.map(fromUint64),
        timeout: timeout ? fromDuration(timeout, "timeout") : AWAIT_TIMEOUT,
        signal,
      }),
    })),
  ];
}
