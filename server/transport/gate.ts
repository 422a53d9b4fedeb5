import { FactlineError } from "../../sdk/errors/factline-error.js";
import { NAMESPACE_HEADER } from "../../sdk/wire/error-detail.js";
import { checkNamespace, DEFAULT_NAMESPACE } from "../../sdk/wire/namespace.js";
import type { Call, Role, Route } from "./route.js";

export const clientLeft = new FactlineError("CANCELLED", "The client ended the call.");
const shuttingDown = new FactlineError(
  "SHUTTING_DOWN",
  "The server is stopping. Try again, or on another server; repeat a write with the same ids.",
);

/** A call as its port sees it. */
export class OpenCall implements Call {
  readonly namespace: string;
  readonly #onEnd: (call: OpenCall) => void;
  /** Made on first use: most unary calls never look at it. */
  #controller: AbortController | undefined;

  constructor(namespace: string, onEnd: (call: OpenCall) => void) {
    this.namespace = namespace;
    this.#onEnd = onEnd;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  require(_role: Role): void {}

  abort(reason: FactlineError): void {
    this.#controller ??= new AbortController();
    this.#controller.abort(reason);
  }

  /** The port calls this once the handler is done. */
  end(): void {
    this.#controller?.abort(clientLeft);
    this.#onEnd(this);
  }
}

/** Lets calls in, on every port, and ends them when the server stops. */
export class Gate {
  readonly #calls = new Set<OpenCall>();
  #onEmpty: (() => void) | undefined;

  async open(_route: Route, header: (name: string) => string | undefined): Promise<OpenCall> {
    if (this.#onEmpty) throw shuttingDown;
    const namespace = checkNamespace(header(NAMESPACE_HEADER) || DEFAULT_NAMESPACE, NAMESPACE_HEADER);
    const call = new OpenCall(namespace, this.#end);
    this.#calls.add(call);
    return call;
  }

  /** Refuses new calls, aborts the open ones, and resolves when their handlers are done. */
  close(): Promise<void> {
    return new Promise((resolve) => {
      this.#onEmpty = resolve;
      for (const call of this.#calls) call.abort(shuttingDown);
      if (this.#calls.size === 0) resolve();
    });
  }

  readonly #end = (call: OpenCall): void => {
    this.#calls.delete(call);
    if (this.#calls.size === 0) this.#onEmpty?.();
  };
}
