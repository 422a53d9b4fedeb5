import { clientLeft } from "../gate.js";
import type { HttpRequest } from "./messages.js";

/** Pulls a request's body piece by piece, so that a handler that pauses pushes back on the client. */
export class BodyReader {
  readonly #request: HttpRequest;
  #rest: Buffer | null = null;
  #wake: (() => void) | undefined;

  constructor(request: HttpRequest) {
    this.#request = request;
    request.on("readable", this.#poke).on("end", this.#poke);
  }

  /** The next `length` bytes, or fewer if the body ends first. `onGrowth` hears of each piece, and may throw. */
  async read(length: number, onGrowth?: (bytes: number) => void): Promise<Buffer> {
    const pieces: Buffer[] = [];
    let size = 0;
    while (size < length) {
      const chunk = this.#rest ?? (this.#request.read() as Buffer | null);
      if (chunk) {
        const piece = chunk.subarray(0, length - size);
        this.#rest = piece.length < chunk.length ? chunk.subarray(piece.length) : null;
        pieces.push(piece);
        size += piece.length;
        onGrowth?.(size);
      } else if (this.#request.aborted) {
        // Over HTTP/2 a cancelled body ends like a whole one, and half an append can be a well-formed append.
        throw clientLeft;
      } else if (this.#request.readableEnded) break;
      else {
        await new Promise<void>((resolve) => {
          this.#wake = resolve;
        });
      }
    }
    return Buffer.concat(pieces, size);
  }

  /** Lets the rest go by unread. Many clients look at the reply only when they have sent everything. */
  discard(): void {
    this.#request.off("readable", this.#poke).off("end", this.#poke).resume();
  }

  readonly #poke = (): void => this.#wake?.();
}
