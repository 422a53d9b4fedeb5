import type { Services } from "../services.js";
import { eventRoutes } from "./event-routes.js";
import type { Route } from "./route.js";
import { scheduleRoutes } from "./schedule-routes.js";
import { snapshotRoutes } from "./snapshot-routes.js";
import { subscriptionRoutes } from "./subscription-routes.js";
import { transferRoutes } from "./transfer-routes.js";

/** The RPCs that work on one namespace's data. */
export function storeRoutes(services: Services): Route[] {
  return [eventRoutes, snapshotRoutes, subscriptionRoutes, scheduleRoutes, transferRoutes].flatMap((of) =>
    of(services),
  );
}
