import type { Services } from "../services.js";
import type { Route } from "./route.js";

export function scheduleRoutes(_services: Services): Route[] {
  return [];
}
