import { identify } from "../aggregates/deliberation.js";
import { Execution, type Surroundings } from "../aggregates/execution.js";
import { toWireExpectation } from "../client/append.js";
import { connectionOf } from "../client/store.js";
import { invalidField, quote } from "../errors/fields.js";
import { checkOptions } from "../errors/options.js";
import { onAbort } from "../flow/abort.js";
import { DispatchError, toDispatchError } from "../messages/dispatch-error.js";
import { fillDefaults } from "../messages/fields.js";
import { asMessage, checkUserStream, Message } from "../messages/message.js";
import type { StoredCommand } from "../scheduling/stored-command.js";
import { type Clock, systemClock } from "../time/clock.js";
import { toMillis } from "../time/span.js";
import type { Activity } from "./activity.js";
import { type Cause, causes, envelopeOf } from "./cause.js";
import type { Follower, Followers } from "./consistency.js";
import {
  DISPATCH_OPTIONS,
  type Dispatch,
  type DispatchDefaults,
  type DispatchOptions,
  type DispatchResult,
  type Outcome,
} from "./dispatch-types.js";
import { Flight, type Host, type Source } from "./flight.js";
import type { Route } from "./routes.js";
import { isObserved, observe } from "./telemetry.js";

export interface DispatcherSettings extends Surroundings {
  routes: ReadonlyMap<string, Route>;
  defaults: DispatchDefaults;
  followers: Followers;
  activity: Activity;
  clock: Clock;
}

/** The metadata entry that names the command behind an event. */
const COMMAND_KEY = "factline.command";

const CALL: Source = { origin: "call" };

/** A flight's way: its route, its options, and what it has achieved so far. */
interface Trip {
  flight: Flight;
  route: Route;
  options: DispatchOptions;
  cause: Cause | undefined;
  deadline: number;
  stored: DispatchResult | undefined;
  /** True from when the events are stored until the wait for consistency, which has its own deadline, is over. */
  waiting: boolean;
}

/** Takes commands through middleware to their instances, within their time. */
export class Dispatcher implements Host {
  readonly namespace: string;
  readonly clock: Clock;
  readonly locals: Record<string, unknown> | undefined;
  readonly #settings: DispatcherSettings;

  constructor(settings: DispatcherSettings) {
    this.#settings = settings;
    this.namespace = settings.store.namespace;
    this.clock = settings.clock;
    this.locals = settings.defaults.locals;
  }

  get outage(): Error | undefined {
    return connectionOf(this.#settings.store)?.outage;
  }

  #routeOf(type: string): Route {
    const route = this.#settings.routes.get(type);
    if (route) return route;
    throw new DispatchError("unrouted", `${quote(type)} has no route. Add its aggregate to the app's router.`);
  }

  admit(command: unknown, options: DispatchOptions = {}): Message {
    const message = asMessage(command, "command");
    const route = this.#routeOf(message.type);
    const valid = message.validated({ ...options, locals: { ...this.locals, ...options.locals } });
    identify(route.identity, valid);
    return valid;
  }

  /** Dispatches a command that was validated before it was stored. */
  async dispatchStored({ type, data }: StoredCommand, options: DispatchOptions, source: Source): Promise<Outcome> {
    try {
      const { command } = this.#routeOf(type);
      const message = new Message(command, fillDefaults(command.fields, data), "all");
      return await this.dispatch(message, { ...options, consistency: "eventual" }, source);
    } catch (error) {
      return toDispatchError(error, type);
    }
  }

  /** Never rejects. */
  dispatch(command: unknown, options: DispatchOptions, source: Source = CALL): Promise<Outcome> {
    let flight: Flight;
    const cause = causes.getStore();
    try {
      checkOptions("a dispatch", options, DISPATCH_OPTIONS);
      const envelope = envelopeOf(options, this.#settings.defaults.metadata, cause);
      flight = new Flight(this, asMessage(command, "command"), options, envelope, source);
    } catch (error) {
      return Promise.resolve(toDispatchError(error, "A command"));
    }
    if (!isObserved()) return this.#fly(flight, options, cause);
    return observe(flight as Dispatch, () => this.#fly(flight, options, cause));
  }

  #fly(flight: Flight, options: DispatchOptions, cause: Cause | undefined): Promise<Outcome> {
    const { activity } = this.#settings;
    let route: Route;
    let timeout: number;
    try {
      route = this.#routeOf(flight.command.type);
      timeout = options.timeout === undefined ? route.timeout : toMillis(options.timeout, "timeout");
      if (options.expect !== undefined) toWireExpectation(options.expect);
      if (options.commandId === "") throw invalidField("commandId", "must not be empty");
    } catch (error) {
      return Promise.resolve(toDispatchError(error, flight.command.type));
    }
    flight.metadata[COMMAND_KEY] = flight.command.type;
    const deadline = Date.now() + timeout;
    const trip: Trip = { flight, route, options, cause, deadline, stored: undefined, waiting: false };
    activity.begin();
    return new Promise((resolve) => {
      let over = false;
      let stopListening: (() => void) | undefined;
      const finish = (outcome: Outcome): void => {
        if (over) return;
        over = true;
        stopTimer?.();
        stopListening?.();
        activity.end();
        resolve(outcome);
      };
      const giveUp = (reason: "timeout" | "CANCELLED"): void => {
        if (!trip.waiting) finish(trip.stored ?? flight.abandon(reason));
      };
      const stopTimer = Number.isFinite(timeout) ? systemClock.after(timeout, () => giveUp("timeout")) : undefined;
      if (options.signal) stopListening = onAbort(options.signal, () => giveUp("CANCELLED"));
      if (!over) void this.#through(trip, 0).then(finish);
    });
  }

  /** Runs the middleware from `index` on, and then the command. It never rejects. */
  #through(trip: Trip, index: number): Promise<Outcome> {
    const middleware = trip.route.middleware[index];
    if (!middleware) return this.#arrive(trip);
    let inner: Promise<Outcome> | undefined;
    const next = (): Promise<Outcome> => {
      inner = this.#through(trip, index + 1);
      return inner;
    };
    const settle = (answer: unknown): Outcome => {
      if ((answer as Outcome | undefined)?.ok === true) return answer as Outcome;
      const failure = answer ?? invalidField("middleware", "must return what next() gave, or a rejection");
      const error = toDispatchError(failure, trip.flight.command.type);
      if (!trip.stored) return error;
      const fields = { stream: trip.stored.stream, err: error };
      this.#settings.logger.error(fields, "Middleware failed after the events were stored. The dispatch succeeds.");
      return trip.stored;
    };
    try {
      const answer = middleware(trip.flight as Dispatch, next);
      if (inner && answer === inner) return inner;
      return Promise.resolve(answer).then(settle, settle);
    } catch (error) {
      return Promise.resolve(settle(error));
    }
  }

  /** Joins the instance's queue at once, so that the order of arrival is the order of the calls. */
  #arrive(trip: Trip): Promise<Outcome> {
    const { flight, route, options } = trip;
    const { instances, followers } = this.#settings;
    return new Promise((resolve) => {
      const fail = (error: unknown): void => resolve(toDispatchError(error, flight.command.type));
      try {
        const id = identify(route.identity, flight.command);
        const stream = checkUserStream(route.prefix + id);
        const consistency = options.consistency ?? route.consistency;
        const finding = consistency === "eventual" ? undefined : followers.resolve(consistency);
        finding?.catch(() => {});
        flight.waitsFor = "store";
        instances.enqueue(stream, async () => {
          try {
            const awaited = finding && (await finding);
            const result = (await new Execution(this.#settings, route, flight, id, stream).run()) as DispatchResult;
            result.ok = true;
            result.behind = [];
            trip.stored = result;
            resolve(awaited?.length ? this.#awaitFollowers(trip, awaited, result) : result);
          } catch (error) {
            fail(error);
          }
        });
      } catch (error) {
        fail(error);
      }
    });
  }

  async #awaitFollowers(trip: Trip, awaited: Follower[], result: DispatchResult): Promise<Outcome> {
    const stored = { position: result.position, count: result.events.length, correlationId: result.correlationId };
    trip.waiting = true;
    const { deadline, cause, options } = trip;
    result.behind = await this.#settings.followers.waitFor(awaited, stored, deadline, cause, options.signal);
    trip.waiting = false;
    return result;
  }
}
