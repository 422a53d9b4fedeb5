import type { Logger } from "pino";
import type { FactlineError } from "../../sdk/errors/factline-error.js";
import { invalidField } from "../../sdk/errors/fields.js";
import type { HeaderOf } from "../access/browser-guard.js";
import { clientLeft, type Gate, type OpenCall } from "./gate.js";
import { toPublicError } from "./public-error.js";
import { type Request, type Response, type Route, runRoute } from "./route.js";

/** One call's way to its client, in whichever protocol. */
export interface Link {
  header: HeaderOf;
  /** Set by `serveCall`. The link calls it when the client can no longer be reached. */
  onLeave: (() => void) | undefined;
  /** The next request, or nothing when the client has sent all. It tells `call` how many bytes it holds. */
  receive(call: OpenCall): Promise<Request | undefined>;
  /** `flushed` runs when the client has room for more, and perhaps never once it has left. */
  send(response: Response, flushed: () => void): void;
  finish(error?: FactlineError): void;
}

/** What a port needs to serve calls. */
export interface CallSettings {
  gate: Gate;
  logger: Logger;
  /** Told of each call that ends with an error while its client is still there. */
  onFailure(reason: string): void;
}

export function pathOf({ method }: Route): string {
  return `/${method.parent.typeName}/${method.name}`;
}

/** Takes a call from its headers to its end. No request is read before the gate has let the caller in. */
export async function serveCall(route: Route, link: Link, { gate, logger, onFailure }: CallSettings): Promise<void> {
  let call: OpenCall | undefined;
  let left = false;
  link.onLeave = () => {
    left = true;
    call?.abort(clientLeft);
  };
  try {
    call = await gate.open(route, link.header);
    if (left) return;
    const flow = new Flow(link, call);
    if (route.kind === "unary") await flow.send(await route.handle(await flow.only(), call));
    else {
      for await (const response of runRoute(route, flow.requests(route), call)) {
        if (left) return;
        await flow.send(response);
      }
    }
    if (!left) link.finish();
  } catch (thrown) {
    const error = toPublicError(thrown, logger);
    if (left) return;
    onFailure(error.reason);
    link.finish(error);
  } finally {
    call?.end();
  }
}

/** Moves one message at a time each way, so that neither side can fill a buffer. An abort ends any wait. */
class Flow {
  readonly #link: Link;
  readonly #call: OpenCall;
  #stopReceiving: ((reason: FactlineError) => void) | undefined;
  #stopSending: (() => void) | undefined;

  constructor(link: Link, call: OpenCall) {
    this.#link = link;
    this.#call = call;
    call.onAbort = (reason) => {
      this.#stopReceiving?.(reason);
      this.#stopSending?.();
    };
  }

  async only(): Promise<Request> {
    const request = await this.#receive();
    if (!request) throw invalidField("request", "is missing or cut short; this RPC takes exactly one message");
    if (await this.#receive()) throw invalidField("request", "came twice; this RPC takes exactly one message");
    return request;
  }

  async *requests({ kind }: Route): AsyncGenerator<Request> {
    if (kind === "server_streaming") return yield await this.only();
    for (let request = await this.#receive(); request; request = await this.#receive()) {
      yield request;
      this.#call.hold(0);
    }
  }

  send(response: Response): Promise<void> {
    return new Promise((resolve) => {
      this.#stopSending = resolve;
      this.#link.send(response, resolve);
      if (this.#call.failure) resolve();
    });
  }

  #receive(): Promise<Request | undefined> {
    return new Promise((resolve, reject) => {
      if (this.#call.failure) return reject(this.#call.failure);
      this.#stopReceiving = reject;
      this.#link.receive(this.#call).then(resolve, reject);
    });
  }
}
