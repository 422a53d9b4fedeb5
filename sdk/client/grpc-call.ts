import { type ClientHttp2Stream, constants, type IncomingHttpHeaders, type OutgoingHttpHeaders } from "node:http2";
import { Chunks, PREFIX } from "../wire/frames.js";
import { LIMITS } from "../wire/limits.js";
import { type Ending, fromTrailers, lost, notGrpc, refusalIn } from "./grpc-status.js";
import type { ServerSession } from "./server-session.js";

/** The server is held back once this many bytes have come that nobody has asked for. */
const READ_AHEAD = 256 * 1024;

/** No response is as large as the largest request. */
const LONGEST = LIMITS.request;

/** One RPC, as framed messages on an HTTP/2 stream. */
export class GrpcCall {
  /** Set once no more bytes will come. Messages that came before can still be read. */
  ending: Ending | undefined;
  readonly #session: ServerSession;
  readonly #stream: ClientHttp2Stream;
  readonly #chunks = new Chunks();
  /** The length of the next message, once its prefix is taken. */
  #length: number | undefined;
  #trailers: IncomingHttpHeaders | undefined;
  #wake: (() => void) | undefined;

  constructor(session: ServerSession, headers: OutgoingHttpHeaders) {
    const stream = session.request(headers);
    const onLoss = (): void => {
      if (!this.ending) this.#end(lost(session.loss ?? "the call ended without a status"));
    };
    this.#session = session;
    this.#stream = stream;
    stream.on("response", (head) => {
      // A call with no response has its trailers in place of headers.
      if (head["grpc-status"] !== undefined) this.#trailers = head;
      const refusal = this.#trailers ? undefined : refusalIn(head);
      if (refusal) this.#end(refusal);
    });
    stream.on("data", (chunk: Buffer) => {
      if (this.ending) return;
      this.#chunks.push(chunk);
      if (this.#chunks.size >= (this.#length ?? 0) + READ_AHEAD && !this.#trailers) stream.pause();
      this.#wake?.();
    });
    stream.on("trailers", (trailers) => {
      this.#trailers = trailers;
      // All is here by now, and what Node still held would go with the connection.
      stream.resume();
    });
    // Only the end says that every message before the trailers has been handed over.
    stream.on("end", () => (this.#trailers ? this.#end(fromTrailers(this.#trailers)) : onLoss()));
    stream.on("error", ({ code }: NodeJS.ErrnoException) => this.#end(lost(session.loss ?? String(code))));
    stream.on("close", onLoss);
  }

  write(frame: Buffer): void {
    if (!this.ending && this.#stream.writable) this.#stream.write(frame);
  }

  end(): void {
    this.#stream.end();
  }

  cancel(): void {
    if (!this.ending) this.#end({ error: lost("the call was cancelled").error });
  }

  /** The next message, if all of it is here. */
  read(): Buffer | undefined {
    const chunks = this.#chunks;
    if (this.#length === undefined && chunks.size >= PREFIX) this.#readPrefix();
    if (this.#length !== undefined && chunks.size >= this.#length) {
      const message = chunks.take(this.#length);
      this.#length = undefined;
      return message;
    }
    const isPartial = this.#length !== undefined || chunks.size > 0;
    if (isPartial && this.ending && !this.ending.error) this.ending = lost("a response was cut short");
    return undefined;
  }

  /** Resolves when `read` or `ending` may have news. */
  changed(): Promise<void> {
    if (this.#stream.isPaused()) this.#stream.resume();
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  #readPrefix(): void {
    const prefix = this.#chunks.take(PREFIX);
    const length = prefix.readUInt32BE(1);
    // The client offers no compression, so the flag is never set.
    if (prefix.readUInt8(0) === 0 && length <= LONGEST) this.#length = length;
    else {
      const ending = notGrpc("a response is not framed as a message");
      this.#chunks.clear();
      this.#end(ending);
      this.ending = ending;
    }
  }

  #end(ending: Ending): void {
    if (this.ending) return;
    this.ending = ending;
    const stream = this.#stream;
    // A server tolerates only so many resets, so a call that both sides can finish gets none.
    const reset = !this.#trailers || stream.writableLength > 0;
    if (reset) stream.close(constants.NGHTTP2_CANCEL);
    else stream.end();
    stream.resume();
    this.#session.release(reset);
    this.#wake?.();
  }
}
