import type { Readable } from "node:stream";
import { invalidField } from "../../sdk/errors/fields.js";
import { Chunks, PREFIX } from "../../sdk/wire/frames.js";
import { clientLeft, type OpenCall } from "./gate.js";
import { requestTooLarge } from "./read-request.js";

/** The client is held back once this many bytes have come that nobody has asked for. */
const READ_AHEAD = 16 * 1024;

type Body = Readable & { aborted: boolean };

export interface Frame {
  bytes: Buffer;
  compressed: boolean;
}

/** Takes in a request's body as it is asked for, so that a handler that pauses pushes back on the client. */
export class BodyReader {
  readonly #body: Body;
  readonly #longest: number;
  readonly #chunks = new Chunks();
  #wanted = 0;
  #started = false;
  #wake: (() => void) | undefined;

  /** No message may be longer than `longest`. */
  constructor(body: Body, longest: number) {
    this.#body = body;
    this.#longest = longest;
  }

  /** The whole body, as one message. `call` is told of the bytes as they come, and may refuse them. */
  async whole(call: OpenCall): Promise<Buffer> {
    await this.#gather(this.#longest + 1, call);
    if (this.#chunks.size > this.#longest) throw requestTooLarge(this.#longest);
    return this.#chunks.take(this.#chunks.size);
  }

  /** Likewise the next framed message, or nothing at the body's end. */
  async frame(call: OpenCall): Promise<Frame | undefined> {
    if (this.#chunks.size < PREFIX) await this.#gather(PREFIX);
    if (this.#chunks.size === 0) return undefined;
    const prefix = this.#chunks.take(Math.min(PREFIX, this.#chunks.size));
    if (prefix.length < PREFIX || prefix.readUInt8(0) > 1) {
      throw invalidField("request", "must start with a flag byte of 0 or 1 and the message's length in four bytes");
    }
    const length = prefix.readUInt32BE(1);
    if (length > this.#longest) throw requestTooLarge(this.#longest);
    if (this.#chunks.size < length) await this.#gather(length, call);
    if (this.#chunks.size < length)
      throw invalidField("request", `ends after ${this.#chunks.size} of its ${length} bytes`);
    return { bytes: this.#chunks.take(length), compressed: prefix.readUInt8(0) === 1 };
  }

  /** Lets the rest go by unread. Many clients look at the reply only when they have sent everything. */
  discard(): void {
    this.#chunks.clear();
    this.#body.off("data", this.#arrive).off("end", this.#poke).resume();
  }

  /** Waits until `length` bytes are here, or the body has ended. */
  async #gather(length: number, call?: OpenCall): Promise<void> {
    if (!this.#started) this.#body.on("data", this.#arrive).on("end", this.#poke);
    else if (this.#body.isPaused()) this.#body.resume();
    this.#started = true;
    this.#wanted = length;
    while (this.#chunks.size < length && !this.#body.readableEnded) {
      call?.hold(this.#chunks.size);
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    this.#wanted = 0;
    // Over HTTP/2 a cancelled body ends like a whole one, and half an append can be a well-formed append.
    if (this.#chunks.size < length && this.#body.aborted) throw clientLeft;
  }

  readonly #arrive = (chunk: Buffer): void => {
    this.#chunks.push(chunk);
    if (this.#chunks.size >= this.#wanted + READ_AHEAD) this.#body.pause();
    this.#wake?.();
  };

  readonly #poke = (): void => this.#wake?.();
}
