import type { Target } from "../aggregates/execution.js";
import type { Identity } from "../aggregates/model.js";
import { invalidField, quote } from "../errors/fields.js";
import { toMillis } from "../time/span.js";
import type { Consistency, DispatchDefaults, Middleware } from "./dispatch-types.js";
import { type AnyRouter, entriesOf, type RouteEntry } from "./router.js";
import { validation } from "./validation.js";

/** Where a command goes, with every default settled. */
export interface Route extends Target {
  identity: Identity;
  prefix: string;
  timeout: number;
  consistency: Consistency;
  middleware: readonly Middleware[];
}

/** The routes by command type. Throws for a mistake that would otherwise show only in production. */
export function compileRoutes(
  router: AnyRouter | undefined,
  defaults: DispatchDefaults,
  outermost: readonly Middleware[],
): Map<string, Route> {
  const entries = router ? entriesOf(router) : [];
  const replaced = (entry: RouteEntry): boolean =>
    !entry.separate &&
    entries.some((other) => other.separate && other.command.type === entry.command.type && other.model === entry.model);
  const routes = new Map<string, Route>();
  const byKind = new Map<string, Route>();
  for (const entry of entries.filter((candidate) => !replaced(candidate))) {
    const { command, model, options } = entry;
    if (routes.has(command.type)) throw invalidField("router", `routes ${command.type} twice; keep one route`);
    const middleware = [...outermost, ...entry.middleware];
    const route: Route = {
      command,
      model,
      handler: entry.handler,
      action: entry.action,
      identity: options.identity ?? model.identity,
      prefix: options.prefix ?? model.prefix,
      lifespan: options.lifespan ?? model.lifespan,
      timeout: toMillis(options.timeout ?? defaults.timeout ?? "5s", "timeout"),
      consistency: options.consistency ?? defaults.consistency ?? "eventual",
      middleware: middleware.includes(validation) ? middleware : [...middleware, validation],
    };
    const { identity } = route;
    if (typeof identity === "string" && !command.fields.some(([name]) => name === identity)) {
      throw invalidField("identity", `is ${quote(identity)}, which is no field of ${command.type}`);
    }
    const sibling = byKind.get(model.kind) ?? route;
    if (sibling.model !== model)
      throw invalidField("router", `has two of ${quote(model.kind)}; give each its own name`);
    if (sibling.prefix !== route.prefix)
      throw invalidField("prefix", `differs among the routes of ${quote(model.kind)}`);
    byKind.set(model.kind, route);
    routes.set(command.type, route);
  }
  return routes;
}
