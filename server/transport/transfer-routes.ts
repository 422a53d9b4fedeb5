import type { Services } from "../services.js";
import type { Route } from "./route.js";

export function transferRoutes(_services: Services): Route[] {
  return [];
}
