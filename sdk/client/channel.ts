import type { DescMessage, DescMethod, MessageInitShape, MessageShape } from "@bufbuild/protobuf";

export type Method<I extends DescMessage, O extends DescMessage> = DescMethod & { input: I; output: O };

/** One RPC of any kind. A unary one sends a request, ends, and gets one response. */
export interface Exchange<I extends DescMessage, O extends DescMessage> {
  /** Buffers without a bound: the caller limits what it has outstanding. */
  send(request: MessageInitShape<I>): void;
  /** Says that no more requests come. */
  end(): void;
  /** Read it once. It throws a `FactlineError`, and leaving the loop cancels the RPC. */
  readonly responses: AsyncIterable<MessageShape<O>>;
  cancel(): void;
  /** Sends later RPCs to another server, if there is one. */
  avoidServer(): void;
}

/** The way to a store's servers. */
export interface Channel {
  /** Rejects with `UNAVAILABLE` when no server can be reached; nothing was sent then. */
  start<I extends DescMessage, O extends DescMessage>(method: Method<I, O>, namespace: string): Promise<Exchange<I, O>>;
  close(): void;
}
