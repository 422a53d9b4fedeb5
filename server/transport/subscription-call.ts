import { setImmediate } from "node:timers/promises";
import { create } from "@bufbuild/protobuf";
import { hasReason } from "../../sdk/errors/factline-error.js";
import { invalidField } from "../../sdk/errors/fields.js";
import {
  type SubscribeRequest,
  type SubscribeResponse,
  SubscribeResponseSchema,
} from "../../sdk/gen/factline/v1/subscriptions_pb.js";
import { fromUint64 } from "../../sdk/wire/scalars.js";
import type { Subscriptions } from "../subscriptions/index.js";
import type { Session } from "../subscriptions/session.js";
import type { Call } from "./route.js";
import { fromNack, fromOpen, toSubscribeResponse } from "./subscription-messages.js";

export async function* serveSubscribe(
  subscriptions: Subscriptions,
  requests: AsyncIterable<SubscribeRequest>,
  { namespace, signal }: Call,
): AsyncGenerator<SubscribeResponse> {
  const incoming = requests[Symbol.asyncIterator]();
  const first: SubscribeRequest | undefined = (await incoming.next()).value;
  if (first?.request.case !== "open") throw invalidField("open", "must be the first message");
  const session = subscriptions.subscribe(namespace, fromOpen(first.request.value));
  const fail = (error: unknown): void => session.leave(hasReason(error, "CANCELLED") ? "crash" : "clean", error);
  listen(session, incoming, signal).then(() => session.leave("clean"), fail);
  try {
    await session.joined;
    yield create(SubscribeResponseSchema, { response: { case: "subscribed", value: {} } });
    for (let message = await session.next(); message; message = await session.next()) {
      yield toSubscribeResponse(message);
    }
  } finally {
    fail(signal.reason);
  }
}

/** Takes the consumer's answers, also while its call has no room for a response, until it closes its side. */
async function listen(session: Session, incoming: AsyncIterator<SubscribeRequest>, signal: AbortSignal): Promise<void> {
  for (let next = await incoming.next(); !next.done; next = await incoming.next()) {
    const { request } = next.value;
    if (request.case === "ack") session.ack(request.value.positions.map(fromUint64));
    else if (request.case === "nack") session.nack(fromNack(request.value));
    else if (request.case === "extend") session.extend(request.value.positions.map(fromUint64));
    else if (request.case === "open") throw invalidField("open", "must come only once");
    else throw invalidField("request", "must hold an ack, a nack or an extend");
  }
  // A broken connection also ends the requests, a moment before the call is known to be cancelled.
  await session.joined;
  await setImmediate();
  await setImmediate();
  signal.throwIfAborted();
}
