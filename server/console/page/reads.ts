import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ReadAllRequestSchema } from "../../../sdk/gen/factline/v1/events_pb.js";
import type { RecordedEvent } from "../../../sdk/gen/factline/v1/shared_pb.js";
import type { Api } from "./api.js";

const MOST_BYTES = 8 << 20;

export interface Read {
  events: RecordedEvent[];
  /** True when the read stopped at its limit or at the bound on bytes, so that more may match. */
  full: boolean;
}

export async function readEvents(
  api: Api,
  request: MessageInitShape<typeof ReadAllRequestSchema> & { limit: bigint },
  signal: AbortSignal,
): Promise<Read> {
  const events: RecordedEvent[] = [];
  const enough = new AbortController();
  let bytes = 0;
  for await (const page of api.events.readAll(request, { signal: AbortSignal.any([signal, enough.signal]) })) {
    for (const event of page.events) {
      events.push(event);
      bytes += event.data.length + Object.values(event.metadata).join("").length;
    }
    if (bytes > MOST_BYTES) {
      // Leaving the loop alone would leave the response open, and a browser has six connections for a host.
      enough.abort();
      return { events, full: true };
    }
  }
  return { events, full: events.length >= request.limit };
}

/** Gives `undefined` for a position past the head, or one that was erased. */
export async function readEvent(api: Api, position: bigint, signal: AbortSignal): Promise<RecordedEvent | undefined> {
  const { events } = await readEvents(api, { fromPosition: position, limit: 1n }, signal);
  return events.find((event) => event.position === position);
}

/** A forward read ends by naming the head, and one that starts past it carries no payload. */
export async function readHead(api: Api, signal: AbortSignal): Promise<bigint> {
  let head = 0n;
  for await (const page of api.events.readAll({ fromPosition: BigInt(Number.MAX_SAFE_INTEGER) }, { signal })) {
    head = page.position;
  }
  return head;
}
