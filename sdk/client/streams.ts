import { hasReason } from "../errors/factline-error.js";
import { EventService, type GetStreamResponse } from "../gen/factline/v1/events_pb.js";
import { timestampToDate } from "../wire/scalars.js";
import { type Expectation, toWireExpectation } from "./append.js";
import type { CallOptions, Connection } from "./connection.js";
import { type Listing, listing } from "./listing.js";
import { checkPipelinedName, checkString } from "./payload.js";
import type { Pipeline } from "./pipeline.js";

export interface StreamInfo {
  stream: string;
  /** The version of its last event. */
  version: number;
  createdAt: Date;
  updatedAt: Date;
}

export interface Streams {
  /** Gives `undefined` for an absent stream, and fails with `STREAM_DELETED` for a deleted one. */
  get(stream: string, options?: CallOptions): Promise<StreamInfo | undefined>;
  /** In the byte order of their names. */
  list(options?: CallOptions & { prefix?: string }): Listing<StreamInfo>;
  /** Erases the stream for good, and leaves a `$deleted` event. Deleting it again is no error. */
  delete(stream: string, options?: CallOptions & { expect?: Expectation }): Promise<void>;
}

export function createStreams(connection: Connection, pipeline: Pipeline): Streams {
  const { method } = EventService;
  return {
    async get(stream, { signal } = {}) {
      const value = {
        $typeName: "factline.v1.GetStreamRequest",
        stream: checkPipelinedName(stream, "stream"),
      } as const;
      try {
        return fromWire(await pipeline.call({ case: "getStream", value }, 1024, signal));
      } catch (error) {
        if (hasReason(error, "STREAM_NOT_FOUND")) return undefined;
        throw error;
      }
    },

    list: ({ prefix = "", signal } = {}) =>
      listing(async (pageToken) => {
        const page = await connection.call(
          method.listStreams,
          { prefix: checkString(prefix, "prefix"), pageToken },
          signal,
        );
        return [page.streams.map(fromWire), page.nextPageToken];
      }),

    async delete(stream, { expect, signal } = {}) {
      const request = { stream: checkString(stream, "stream"), expected: toWireExpectation(expect) };
      await connection.call(method.deleteStream, request, signal).catch((error) => {
        if (!hasReason(error, "STREAM_DELETED")) throw error;
      });
    },
  };
}

function fromWire({ stream, version, createdAt, updatedAt }: GetStreamResponse): StreamInfo {
  return {
    stream,
    version: Number(version),
    createdAt: timestampToDate(createdAt),
    updatedAt: timestampToDate(updatedAt),
  };
}
