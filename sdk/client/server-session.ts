import { type ClientHttp2Session, type ClientHttp2Stream, connect, type OutgoingHttpHeaders } from "node:http2";
import { connect as connectTcp, isIP, type Socket } from "node:net";
import { connect as connectTls, type SecureContext } from "node:tls";
import { pingPeer } from "../wire/pings.js";

export interface Address {
  /** A name, or an IP address. One of version 6 is in brackets. */
  host: string;
  port: number;
}

/** In milliseconds. A frozen server accepts a connection and says nothing. */
const HANDSHAKE_TIMEOUT = 3000;
const PING_TIMEOUT = 4000;

/** How many bytes a server may send on one call before the client has asked for them. */
const WINDOW = 4 * 1024 * 1024;

/** Half the stream ids that HTTP/2 has for a client. */
const MOST_CALLS = 2 ** 29;

/** Node's HTTP/2 takes a burst of a thousand resets for an attack, and ends the connection with all its calls. */
const MOST_RESETS = 500;

/** Callers bound what they have outstanding. Node's own bound would refuse every call beside a large request. */
const HTTP2 = { maxSessionMemory: 2 ** 20, settings: { enablePush: false, initialWindowSize: WINDOW } };

/** One HTTP/2 connection. Once it is made, it keeps the process alive only while a call is open. */
export class ServerSession {
  /** Resolves when the server has said its first word or the connection has failed. `usable` says which. */
  readonly greeted: Promise<void>;
  /** Why the connection was lost, as far as that is known. */
  loss: string | undefined;
  readonly #authority: string;
  readonly #socket: Socket;
  readonly #session: ClientHttp2Session;
  #started = 0;
  #resets = 0;
  #open = 0;
  #retired = false;

  constructor({ host, port }: Address, secureContext: SecureContext | undefined) {
    const target = { host: host.replace(/^\[|\]$/g, ""), port };
    const servername = isIP(target.host) ? undefined : target.host;
    const socket = secureContext
      ? connectTls({ ...target, servername, secureContext, ALPNProtocols: ["h2"] })
      : connectTcp(target);
    // The URL gives only the scheme, because not every host that a socket takes fits one.
    const session = connect(secureContext ? "https://server" : "http://server", {
      ...HTTP2,
      createConnection: () => socket,
    });
    this.#authority = `${host}:${port}`;
    this.#socket = socket;
    this.#session = session;
    // The session would pass on a TLS alert only once the socket had closed, which that one does not do by itself.
    for (const source of [socket, session]) source.on("error", ({ code }: NodeJS.ErrnoException) => this.#cut(code));
    this.greeted = new Promise((resolve) => {
      const timer = setTimeout(() => this.#cut("no answer"), HANDSHAKE_TIMEOUT);
      const settle = (): void => {
        clearTimeout(timer);
        resolve();
      };
      session.once("close", settle).once("remoteSettings", () => {
        this.#begin();
        settle();
      });
    });
  }

  /** Whether it takes new calls. */
  get usable(): boolean {
    const gone = this.#session.closed || this.#session.destroyed || this.#socket.destroyed;
    return !gone && !this.#retired && this.#started < MOST_CALLS && this.#resets < MOST_RESETS;
  }

  /** Follow it with one `release`. */
  request(headers: OutgoingHttpHeaders): ClientHttp2Stream {
    const stream = this.#session.request({ ":authority": this.#authority, ...headers });
    this.#started++;
    if (this.#open++ === 0) this.#socket.ref();
    return stream;
  }

  /** A call needs nothing more from the server. */
  release(wasReset: boolean): void {
    if (wasReset) this.#resets++;
    if (--this.#open > 0) return;
    this.#socket.unref();
    if (this.#retired) this.#cut();
  }

  /** Closes the connection once its calls have ended. */
  retire(): void {
    this.#retired = true;
    if (this.#open === 0) this.#cut();
  }

  #begin(): void {
    if (this.#session.destroyed) return;
    this.#session.setLocalWindowSize(WINDOW);
    this.#socket.unref();
    const onSilence = (): void => this.#cut("no answer to a ping");
    pingPeer(this.#session, { timeout: PING_TIMEOUT, needed: () => this.#open > 0, onSilence });
  }

  /** A session by itself would wait to flush its last words, which on a silent link is for minutes. */
  #cut(loss?: string): void {
    this.loss ??= loss;
    this.#session.destroy();
    this.#socket.destroy();
  }
}
