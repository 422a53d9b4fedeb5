import type { SecureContext } from "node:tls";
import { FactlineError } from "../errors/factline-error.js";
import { type Address, ServerSession } from "./server-session.js";
import { type Refusal, unreachable } from "./unreachable.js";

/** Keeps one connection, to the first of the addresses that answers, and moves on when it fails. */
export class Endpoints {
  readonly #addresses: readonly Address[];
  readonly #tls: SecureContext | undefined;
  #index = 0;
  #session: ServerSession | undefined;
  #connecting: Promise<ServerSession> | undefined;
  #closed = false;

  constructor(addresses: readonly Address[], tls: SecureContext | undefined) {
    this.#addresses = addresses;
    this.#tls = tls;
  }

  ready(): ServerSession | Promise<ServerSession> {
    if (this.#connecting) return this.#connecting;
    if (this.#session?.usable) return this.#session;
    if (this.#session) this.#moveOn();
    this.#connecting = this.#connect().finally(() => {
      this.#connecting = undefined;
    });
    return this.#connecting;
  }

  /** Leaves a server that answers but cannot serve. Calls that are open on it go on. */
  avoid(session: ServerSession): void {
    if (session === this.#session && !this.#connecting && this.#addresses.length > 1) this.#moveOn();
  }

  close(): void {
    this.#closed = true;
    this.#moveOn();
  }

  #moveOn(): void {
    this.#session?.retire();
    this.#session = undefined;
    this.#index = (this.#index + 1) % this.#addresses.length;
  }

  async #connect(): Promise<ServerSession> {
    const refusals: Refusal[] = [];
    while (refusals.length < this.#addresses.length && !this.#closed) {
      const address = this.#addresses[this.#index] as Address;
      const session = new ServerSession(address, this.#tls);
      this.#session = session;
      await session.greeted;
      if (session.usable) return session;
      refusals.push({ ...address, loss: session.loss });
      this.#moveOn();
    }
    if (this.#closed) throw new FactlineError("UNAVAILABLE", "The connection was closed before a server answered.");
    throw unreachable(refusals, this.#tls !== undefined);
  }
}
