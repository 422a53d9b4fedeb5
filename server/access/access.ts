import { FactlineError } from "../../sdk/errors/factline-error.js";
import type { Context } from "../context.js";
import type { ServerOptions } from "../options.js";
import { type HeaderOf, isLoopback, refuseForeignPage } from "./browser-guard.js";
import { type Caller, guest, operator } from "./caller.js";
import { Keyring } from "./keyring.js";
import { couldBeStored, hashSecret } from "./secret.js";
import { Tokens } from "./tokens.js";

const noToken = new FactlineError(
  "BAD_TOKEN",
  "This server needs a token. Send the header `authorization: Bearer TOKEN`, or set FACTLINE_TOKEN.",
);
const wrongToken = new FactlineError("BAD_TOKEN", "The token is unknown or was revoked. Use another.");
const needlessToken = new FactlineError("BAD_TOKEN", "The token is unknown: this server has no tokens. Send none.");
const tooManyUnknown = new FactlineError(
  "OVERLOADED",
  "Too many unknown tokens await a check. Back off and try again.",
);

/** The most calls that may wait to hear whether their token has only just been made. */
const MOST_WAITING = 1000;

export type AccessOptions = Pick<ServerOptions, "token" | "insecure"> & { host: string };

/** Decides who a caller is. */
export class Access {
  readonly tokens: Tokens;
  /** Called when a caller that was let in may have lost its right. */
  onChange: () => void = () => {};
  readonly #context: Context;
  readonly #keyring: Keyring;
  readonly #operatorHash: string | undefined;
  readonly #onLoopback: boolean;
  readonly #mayOpen: boolean;
  #open = false;
  #waiting = 0;

  constructor(context: Context, { host, token, insecure = false }: AccessOptions) {
    this.#context = context;
    this.#operatorHash = token ? hashSecret(token) : undefined;
    this.#onLoopback = isLoopback(host);
    this.#mayOpen = !token && (this.#onLoopback || insecure);
    this.#keyring = new Keyring(context, () => this.#changed());
    this.tokens = new Tokens(context, this.#keyring);
  }

  /** Until this resolves, no stored token is known and the server is not open. */
  load(): Promise<void> {
    return this.#keyring.refresh();
  }

  /** Makes an admin token if nobody could get in otherwise, and gives its secret. */
  async createFirstToken(): Promise<string | undefined> {
    if (this.#mayOpen || this.#operatorHash || this.#keyring.tokens.size > 0) return undefined;
    return this.tokens.createFirst();
  }

  /** It waits only for a token that it does not know, which another server may have just made. */
  identify(header: HeaderOf): Caller | Promise<Caller> {
    const authorization = header("authorization");
    if (!authorization) {
      if (!this.#open) throw noToken;
      refuseForeignPage(header, this.#onLoopback);
      return guest;
    }
    const secret = /^bearer +(\S+)$/i.exec(authorization)?.[1];
    if (!secret) throw this.#open ? needlessToken : noToken;
    const hash = hashSecret(secret);
    if (hash === this.#operatorHash) return operator;
    return this.#keyring.find(hash) ?? this.#identifyUnknown(secret, hash);
  }

  /** Why a caller that was let in is no longer welcome, if so. */
  objection(caller: Caller): FactlineError | undefined {
    if (caller === guest) return this.#open ? undefined : noToken;
    return caller.id === "" || this.#keyring.tokens.has(caller.id) ? undefined : wrongToken;
  }

  close(): void {
    this.#keyring.close();
  }

  async #identifyUnknown(secret: string, hash: string): Promise<Caller> {
    if (couldBeStored(secret)) {
      if (this.#waiting >= MOST_WAITING) throw tooManyUnknown;
      this.#waiting++;
      await this.#keyring.refresh().finally(() => this.#waiting--);
    }
    const token = this.#keyring.find(hash);
    if (!token) throw this.#open ? needlessToken : wrongToken;
    return token;
  }

  #changed(): void {
    const { logger } = this.#context;
    const none = this.#keyring.tokens.size === 0;
    this.#open = none && this.#mayOpen;
    if (this.#open && !this.#onLoopback) logger.warn("there are no tokens: anyone who reaches this server is an admin");
    else if (this.#open) logger.info("there are no tokens: the server is open to this machine");
    this.onChange();
  }
}
