/** Thrown by the fast codec at anything unusual. The library then does the work, or names the fault. */
export const UNUSUAL = Symbol("unusual");

const SCRATCH_BYTES = 64 * 1024;
const LARGEST_KEPT = 4 * 1024 * 1024;
/** Up to this length, a loop copies text faster than a call into Node does. */
const SHORT_TEXT = 48;

/** Writes protobuf's primitives into one reused buffer. */
export class Writer {
  buffer = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
  position = 0;

  /** A copy of what was written. */
  finish(): Buffer {
    const bytes = Buffer.allocUnsafe(this.position);
    this.buffer.copy(bytes, 0, 0, this.position);
    if (this.buffer.length > LARGEST_KEPT) this.buffer = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
    return bytes;
  }

  /** Any safe integer from 0. */
  varint(value: number): void {
    this.#reserve(8);
    this.position = putVarint(this.buffer, this.position, value);
  }

  int(value: number, most: number): void {
    if (value >>> 0 !== value || value > most) throw UNUSUAL;
    this.varint(value);
  }

  long(value: bigint): void {
    const number = Number(value);
    if (typeof value !== "bigint" || number < 0 || number > Number.MAX_SAFE_INTEGER) throw UNUSUAL;
    this.varint(number);
  }

  bytes(value: Uint8Array): void {
    if (!(value instanceof Uint8Array)) throw UNUSUAL;
    this.varint(value.length);
    this.#reserve(value.length);
    this.buffer.set(value, this.position);
    this.position += value.length;
  }

  string(value: string): void {
    if (typeof value !== "string") throw UNUSUAL;
    const { length } = value;
    if (length <= SHORT_TEXT) {
      this.#reserve(length + 1);
      const { buffer, position } = this;
      let bits = 0;
      for (let index = 0; index < length; index++) {
        const unit = value.charCodeAt(index);
        bits |= unit;
        buffer[position + 1 + index] = unit;
      }
      if (bits < 0x80) {
        buffer[position] = length;
        this.position += length + 1;
        return;
      }
    }
    const size = Buffer.byteLength(value);
    this.varint(size);
    this.#reserve(size);
    this.position += this.buffer.write(value, this.position);
  }

  /** Starts something whose length goes before it, leaving `guess` bytes for that. Gives where it starts. */
  open(guess: number): number {
    this.#reserve(guess);
    this.position += guess;
    return this.position;
  }

  /** Writes the length of what began at `start`. Gives how many bytes that took: a good guess for the next. */
  close(start: number, guess: number): number {
    const length = this.position - start;
    const needed = length < 2 ** 7 ? 1 : length < 2 ** 14 ? 2 : length < 2 ** 21 ? 3 : length < 2 ** 28 ? 4 : 5;
    if (needed !== guess) {
      this.#reserve(4);
      this.buffer.copyWithin(start + needed - guess, start, this.position);
      this.position += needed - guess;
    }
    putVarint(this.buffer, start - guess, length);
    return needed;
  }

  #reserve(bytes: number): void {
    if (this.position + bytes <= this.buffer.length) return;
    const larger = Buffer.allocUnsafeSlow(Math.max(this.position + bytes, this.buffer.length * 2));
    this.buffer.copy(larger, 0, 0, this.position);
    this.buffer = larger;
  }
}

function putVarint(buffer: Uint8Array, from: number, whole: number): number {
  let position = from;
  let value = whole;
  for (; value > 0x7fffffff; value = Math.floor(value / 128)) buffer[position++] = (value % 128) | 0x80;
  for (; value > 0x7f; value >>>= 7) buffer[position++] = value | 0x80;
  buffer[position++] = value;
  return position;
}
