import { create, type DescMethod, toJsonString } from "@bufbuild/protobuf";
import type { FactlineError } from "../../../sdk/errors/factline-error.js";
import { invalidField } from "../../../sdk/errors/fields.js";
import { encode } from "../../../sdk/wire/codec.js";
import { LIMITS } from "../../../sdk/wire/limits.js";
import type { HeaderOf } from "../../access/browser-guard.js";
import type { OpenCall } from "../gate.js";
import {
  inflateRequest,
  LONGEST_BINARY,
  LONGEST_JSON,
  readJsonRequest,
  readRequest,
  requestTooLarge,
} from "../read-request.js";
import type { Request, Response } from "../route.js";
import type { Link } from "../serve-call.js";
import { BodyReader } from "./body-reader.js";
import { type HttpRequest, type HttpResponse, headersOf, writeHead } from "./messages.js";
import { type Protocol, replyError } from "./protocols.js";

const PREFIX = 5;

interface Body {
  bytes: Buffer;
  compressed: boolean;
}

/**
 * A call on the HTTP port. Connect's own server decodes requests before any handler sees them, so it could apply
 * neither the guards of `readRequest` nor the gate's bound on bytes, and its refusals would carry no reason.
 */
export class HttpLink implements Link {
  onLeave: (() => void) | undefined;
  readonly header: HeaderOf;
  readonly #method: DescMethod;
  readonly #protocol: Protocol;
  readonly #body: BodyReader;
  readonly #response: HttpResponse;
  readonly #longest: number;
  #received = false;

  constructor(method: DescMethod, protocol: Protocol, request: HttpRequest, response: HttpResponse) {
    this.header = headersOf(request);
    this.#method = method;
    this.#protocol = protocol;
    this.#body = new BodyReader(request);
    this.#response = response;
    this.#longest = protocol.json ? LONGEST_JSON : LONGEST_BINARY;
    response.once("close", () => this.onLeave?.());
  }

  async receive(call: OpenCall): Promise<Request | undefined> {
    const body = await (this.#protocol.framed ? this.#nextFrame(call) : this.#wholeBody(call));
    if (!body) return undefined;
    const bytes = body.compressed ? await this.#decompress(body.bytes) : body.bytes;
    call.hold(bytes.length);
    return (this.#protocol.json ? readJsonRequest : readRequest)(this.#method.input, bytes);
  }

  send(response: Response, flushed: () => void): void {
    const { output } = this.#method;
    const { json, wrap } = this.#protocol;
    const bytes = json ? Buffer.from(toJsonString(output, create(output, response))) : encode(output, response);
    this.#begin();
    this.#response.write(wrap(bytes), () => flushed());
  }

  finish(error?: FactlineError): void {
    this.#body.discard();
    if (error && !this.#protocol.framed && !this.#response.headersSent) {
      replyError(this.#response, error);
      return;
    }
    this.#begin();
    this.#response.end(this.#protocol.ending(error));
  }

  #begin(): void {
    if (!this.#response.headersSent) writeHead(this.#response, 200, this.#protocol.responseType);
  }

  async #wholeBody(call: OpenCall): Promise<Body | undefined> {
    if (this.#received) return undefined;
    this.#received = true;
    if (Number(this.header("content-length")) > this.#longest) throw this.#tooLarge();
    const bytes = await this.#body.read(this.#longest + 1, (size) => call.hold(size));
    if (bytes.length > this.#longest) throw this.#tooLarge();
    return { bytes, compressed: (this.header(this.#protocol.encodingHeader) ?? "identity") !== "identity" };
  }

  async #nextFrame(call: OpenCall): Promise<Body | undefined> {
    const prefix = await this.#body.read(PREFIX);
    if (prefix.length === 0) return undefined;
    if (prefix.length < PREFIX || prefix.readUInt8(0) > 1) {
      throw invalidField("request", "must start with a flag byte of 0 or 1 and the message's length in four bytes");
    }
    const length = prefix.readUInt32BE(1);
    if (length > this.#longest) throw this.#tooLarge();
    const bytes = await this.#body.read(length, (size) => call.hold(size));
    if (bytes.length < length) throw invalidField("request", `ends after ${bytes.length} of its ${length} bytes`);
    return { bytes, compressed: prefix.readUInt8(0) === 1 };
  }

  #decompress(bytes: Buffer): Promise<Buffer> {
    const { encodingHeader } = this.#protocol;
    if (this.header(encodingHeader) !== "gzip")
      throw invalidField(encodingHeader, "must be gzip to compress a request");
    return inflateRequest(bytes, this.#longest);
  }

  #tooLarge(): FactlineError {
    return requestTooLarge(this.#protocol.json ? LONGEST_JSON : LIMITS.request);
  }
}
