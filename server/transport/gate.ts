import { FactlineError } from "../../sdk/errors/factline-error.js";
import { NAMESPACE_HEADER } from "../../sdk/wire/error-detail.js";
import { checkNamespace, DEFAULT_NAMESPACE } from "../../sdk/wire/namespace.js";
import type { Access } from "../access/access.js";
import type { HeaderOf } from "../access/browser-guard.js";
import { type Caller, guest, requireNamespace, requireRole, stranger } from "../access/caller.js";
import type { Call, Role, Route } from "./route.js";

export const clientLeft = new FactlineError("CANCELLED", "The client ended the call.");
const shuttingDown = new FactlineError(
  "SHUTTING_DOWN",
  "The server is stopping. Try again, or on another server; repeat a write with the same ids.",
);
const tooManyCalls = new FactlineError(
  "OVERLOADED",
  "The server has too many open calls. Nothing was written; back off and try again.",
);
const tooManyBytes = new FactlineError(
  "OVERLOADED",
  "The server holds too many large requests. This one was not written; back off and try again.",
);

export interface GateLimits {
  /** The most calls open at once, streams included. Default: 10,000. */
  maxCalls?: number;
  /** The most bytes of requests that open calls hold together. Default: 256 MiB. */
  maxRequestBytes?: number;
}

/** Calls that need no token have room of their own, so that they can neither starve the others nor be starved. */
const MOST_STRANGERS = 1000;
/** A request this small is never refused for its size, so acks get through. The bound on calls covers these. */
const SMALL_REQUEST = 4096;

type GatedRoute = Route & { serverWide?: true };

/** Marks a route that works on no one namespace. A caller that names none is then not held to the default one. */
export function serverWide(route: Route): GatedRoute {
  return { ...route, serverWide: true };
}

/** Every call that a route gets has come through a gate. */
export function callerOf(call: Call): Caller {
  return (call as OpenCall).caller;
}

/** A call as its port sees it. */
export class OpenCall implements Call {
  readonly namespace: string;
  readonly caller: Caller;
  /** Why the call was aborted, if it was. */
  failure: FactlineError | undefined;
  /** Tells the port of an abort, at less cost than a listener on the signal. */
  onAbort: ((reason: FactlineError) => void) | undefined;
  readonly #gate: Gate;
  #bytes = 0;
  #ended = false;
  /** Made on first use: most unary calls never look at it. */
  #controller: AbortController | undefined;

  constructor(gate: Gate, caller: Caller, namespace: string) {
    this.#gate = gate;
    this.caller = caller;
    this.namespace = namespace;
  }

  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.failure) this.#controller.abort(this.failure);
    }
    return this.#controller.signal;
  }

  require(role: Role): void {
    requireRole(this.caller, role);
  }

  /** Says how many bytes of requests the call holds from now on. Throws `OVERLOADED` if the server has no room. */
  hold(bytes: number): void {
    const counted = bytes > SMALL_REQUEST && !this.#ended ? bytes : 0;
    if (counted === this.#bytes) return;
    this.#gate.reserve(counted - this.#bytes);
    this.#bytes = counted;
  }

  abort(reason: FactlineError): void {
    if (this.failure) return;
    this.failure = reason;
    this.#controller?.abort(reason);
    this.onAbort?.(reason);
  }

  /** The port calls this once the handler is done. */
  end(): void {
    this.#ended = true;
    this.abort(clientLeft);
    this.hold(0);
    this.#gate.leave(this);
  }
}

/** Lets calls in, on every port, and ends them when their token is revoked or the server stops. */
export class Gate {
  readonly #access: Access | undefined;
  readonly #maxCalls: number;
  readonly #maxBytes: number;
  readonly #calls = new Set<OpenCall>();
  #strangers = 0;
  #bytes = 0;
  #onEmpty: (() => void) | undefined;

  /** Without `access`, every caller is an admin. */
  constructor(access?: Access, { maxCalls = 10_000, maxRequestBytes = 256 * 1024 * 1024 }: GateLimits = {}) {
    this.#access = access;
    this.#maxCalls = maxCalls;
    this.#maxBytes = maxRequestBytes;
    if (access) access.onChange = () => this.#evict(access);
  }

  get openCalls(): number {
    return this.#calls.size;
  }

  get requestBytes(): number {
    return this.#bytes;
  }

  async open(route: GatedRoute, header: HeaderOf): Promise<OpenCall> {
    if (this.#onEmpty) throw shuttingDown;
    let caller = route.role === "none" ? stranger : (this.#access?.identify(header) ?? guest);
    if (caller instanceof Promise) {
      caller = await caller;
      const late = this.#onEmpty ? shuttingDown : this.#access?.objection(caller);
      if (late) throw late;
    }
    requireRole(caller, route.role);
    const named = header(NAMESPACE_HEADER);
    const namespace = named ? checkNamespace(named, NAMESPACE_HEADER) : DEFAULT_NAMESPACE;
    if (named || !route.serverWide) requireNamespace(caller, namespace);

    if (caller === stranger) {
      if (this.#strangers >= MOST_STRANGERS) throw tooManyCalls;
      this.#strangers++;
    } else if (this.#calls.size - this.#strangers >= this.#maxCalls) throw tooManyCalls;
    const call = new OpenCall(this, caller, namespace);
    this.#calls.add(call);
    return call;
  }

  /** For `OpenCall`: takes room for request bytes, or gives it back. */
  reserve(change: number): void {
    if (change > 0 && this.#bytes + change > this.#maxBytes) throw tooManyBytes;
    this.#bytes += change;
  }

  /** For `OpenCall`: forgets a call that has ended. */
  leave(call: OpenCall): void {
    if (this.#calls.delete(call) && call.caller === stranger) this.#strangers--;
    if (this.#calls.size === 0) this.#onEmpty?.();
  }

  /** Refuses new calls, aborts the open ones, and resolves when their handlers are done. */
  close(): Promise<void> {
    return new Promise((resolve) => {
      this.#onEmpty = resolve;
      for (const call of this.#calls) call.abort(shuttingDown);
      if (this.#calls.size === 0) resolve();
    });
  }

  #evict(access: Access): void {
    for (const call of this.#calls) {
      const objection = access.objection(call.caller);
      if (objection) call.abort(objection);
    }
  }
}
