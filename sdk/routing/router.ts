import type { Lifespan } from "../aggregates/lifespan.js";
import type { Decider, Handler, Handling, Identity, Model, Routed } from "../aggregates/model.js";
import { invalidField } from "../errors/fields.js";
import { checkOptions, type Known } from "../errors/options.js";
import type { AnyCommand } from "../messages/command.js";
import { type DataOf, SPEC, specOf } from "../messages/message.js";
import type { Span } from "../time/span.js";
import type { Consistency, Middleware } from "./dispatch-types.js";

/** Each takes the place of the aggregate's or the app's own. A dispatch's options go before all. */
export interface RouteOptions<State = unknown> {
  identity?: Identity;
  prefix?: string;
  lifespan?: Lifespan<State>;
  timeout?: Span;
  consistency?: Consistency;
}

export interface RouteEntry extends Handling {
  model: Model;
  options: RouteOptions;
  middleware: readonly Middleware[];
  /** True for a handler that the router gave, which takes the place of the aggregate's. */
  separate: boolean;
}

type Each<Type extends string, State> = Type extends string ? Routed<Type, State> : never;

export interface AnyRouter<R extends Routed = Routed> {
  readonly [SPEC]: { entries: readonly RouteEntry[]; middleware: readonly Middleware[]; types?: R };
}

/** Each method gives a new router, and leaves this one as it is. */
export interface Router<R extends Routed = never> extends AnyRouter<R> {
  /** Routes the commands that an aggregate, a use case or a decision handles: all, `only` some, or `except` some. */
  route<
    State,
    Type extends string,
    Only extends AnyCommand<Type> = AnyCommand<Type>,
    Except extends AnyCommand<Type> = never,
  >(
    decider: Decider<State, Type>,
    options?: RouteOptions<NoInfer<State>> & { only?: readonly Only[]; except?: readonly Except[] },
  ): Router<R | Each<Exclude<Only["type"], Except["type"]>, State>>;
  /** Takes in another router's routes. `options` count where those have none of their own. */
  route<Inner extends Routed>(router: AnyRouter<Inner>, options?: RouteOptions): Router<R | Inner>;
  /** Routes a command to a handler of its own, on an aggregate's state, in place of any that the aggregate has. */
  handle<C extends AnyCommand, State>(
    command: C,
    aggregate: Decider<State>,
    handler: Handler<NoInfer<State>, DataOf<C>>,
    options?: RouteOptions<NoInfer<State>>,
  ): Router<R | Routed<C["type"], State>>;
  /** Adds middleware for all of this router's routes. The first added is outermost. */
  use(...middleware: Middleware[]): Router<R>;
}

type Selection = RouteOptions & { only?: readonly AnyCommand[]; except?: readonly AnyCommand[] };

const OPTIONS: Known<RouteOptions> = { identity: 1, prefix: 1, lifespan: 1, timeout: 1, consistency: 1 };

export function router(): Router {
  return assemble([], []) as Router;
}

/** A router's routes, each with all the middleware that is around it. */
export function entriesOf(source: AnyRouter): RouteEntry[] {
  if (!source[SPEC]?.entries) throw invalidField("router", "must be what router() gave, as in router().route(Account)");
  const { entries, middleware } = source[SPEC];
  return entries.map((entry) => ({ ...entry, middleware: [...middleware, ...entry.middleware] }));
}

function assemble(entries: readonly RouteEntry[], middleware: readonly Middleware[]): unknown {
  return {
    [SPEC]: { entries, middleware },
    route: (source: Decider | AnyRouter, selection: Selection = {}) =>
      assemble([...entries, ...select(source, selection)], middleware),
    handle(command: AnyCommand, aggregate: Decider, handler: Handling["handler"], options: RouteOptions = {}) {
      checkOptions("a route", options, OPTIONS);
      const { model } = aggregate[SPEC];
      const entry = { command: specOf(command, "command"), handler, model, options, middleware: [], separate: true };
      return assemble([...entries, entry], middleware);
    },
    use: (...more: Middleware[]) => assemble(entries, [...middleware, ...more]),
  };
}

function select(source: Decider | AnyRouter, selection: Selection): RouteEntry[] {
  checkOptions("a route", selection, { ...OPTIONS, only: 1, except: 1 });
  const { only, except, ...options } = selection;
  const spec = source?.[SPEC];
  if (spec && "entries" in spec) {
    return entriesOf(source as AnyRouter).map((entry) => ({ ...entry, options: { ...options, ...entry.options } }));
  }
  if (!spec?.handlings) throw invalidField("route", "takes an aggregate, a use case, a decision or a router");
  const among = (list: readonly AnyCommand[], { command }: Handling): boolean =>
    list.some(({ type }) => type === command.type);
  return spec.handlings
    .filter((handling) => (!only || among(only, handling)) && !among(except ?? [], handling))
    .map((handling) => ({ ...handling, model: spec.model, options, middleware: [], separate: false }));
}
