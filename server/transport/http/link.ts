import { create, type DescMethod, toJsonString } from "@bufbuild/protobuf";
import type { FactlineError } from "../../../sdk/errors/factline-error.js";
import { invalidField } from "../../../sdk/errors/fields.js";
import { encode } from "../../../sdk/wire/codec.js";
import { type HeaderOf, headerOf } from "../../access/browser-guard.js";
import { BodyReader, type Frame } from "../body-reader.js";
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
import { type HttpRequest, type HttpResponse, writeHead } from "./messages.js";
import { type Protocol, replyError } from "./protocols.js";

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
    this.header = headerOf(request.headers);
    this.#method = method;
    this.#protocol = protocol;
    this.#response = response;
    this.#longest = protocol.json ? LONGEST_JSON : LONGEST_BINARY;
    this.#body = new BodyReader(request, this.#longest);
    response.once("close", () => this.onLeave?.());
  }

  async receive(call: OpenCall): Promise<Request | undefined> {
    const body = await (this.#protocol.framed ? this.#body.frame(call) : this.#wholeBody(call));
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

  async #wholeBody(call: OpenCall): Promise<Frame | undefined> {
    if (this.#received) return undefined;
    this.#received = true;
    if (Number(this.header("content-length")) > this.#longest) throw requestTooLarge(this.#longest);
    const bytes = await this.#body.whole(call);
    return { bytes, compressed: (this.header(this.#protocol.encodingHeader) ?? "identity") !== "identity" };
  }

  #decompress(bytes: Buffer): Promise<Buffer> {
    const { encodingHeader } = this.#protocol;
    if (this.header(encodingHeader) !== "gzip")
      throw invalidField(encodingHeader, "must be gzip to compress a request");
    return inflateRequest(bytes, this.#longest);
  }
}
