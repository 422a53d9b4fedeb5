import { uuid7 } from "../../sdk/wire/uuid.js";
import type { Context } from "../context.js";
import { DELETED_TYPE, JSON_CONTENT_TYPE, type NewEvent, type RecordedEvent } from "../storage/event.js";
import type { Append, AppendResult, Expectation, StreamInfo } from "../storage/event-storage.js";
import type { Filter } from "../storage/filter.js";
import type { Page } from "../storage/page.js";
import { streamDeleted, streamNotFound } from "../storage/refusals.js";
import { Committer } from "./committer.js";
import { fromPageToken, toPageToken } from "./page-token.js";
import { pageSize, type ReadOptions, readAll, readStream, type StreamPage } from "./reads.js";
import { admitAppend, checkName, checkOwnName, checkText } from "./rules.js";
import { type OpenTail, Tails } from "./tails.js";
import { type WatchOptions, watch } from "./watch.js";

export interface Events {
  /** Appends take effect in the order of the calls. A bad request throws before this returns. */
  append(namespace: string, append: Append): Promise<AppendResult>;
  readStream(namespace: string, stream: string, options: ReadOptions): AsyncGenerator<StreamPage>;
  readAll(namespace: string, filters: readonly Filter[], options: ReadOptions): AsyncGenerator<Page>;
  watch(namespace: string, options: WatchOptions): AsyncGenerator<Page>;
  openTail(namespace: string): Promise<OpenTail>;
  getStream(namespace: string, stream: string): Promise<StreamInfo>;
  listStreams(namespace: string, prefix: string, pageToken: string, size: number): Promise<StreamListing>;
  /** Gives the `$deleted` event. */
  deleteStream(namespace: string, stream: string, expected: Expectation): Promise<RecordedEvent>;
  close(): Promise<void>;
}

export interface StreamListing {
  streams: StreamInfo[];
  nextPageToken: string;
}

export function createEvents(context: Context): Events {
  const { events: storage, notices } = context.storage;
  const tails = new Tails(context);
  const committer = new Committer(context, (namespace, group, result) => {
    tails.committed(namespace, group, result);
    if (group.some(({ schedules }) => schedules.length > 0)) notices.send({ topic: "schedules", namespace });
  });

  return {
    append(namespace, append) {
      admitAppend(append);
      return committer.submit(namespace, append);
    },

    readStream: (namespace, stream, options) => readStream(storage, namespace, stream, options),
    readAll: (namespace, filters, options) => readAll(storage, namespace, filters, options),
    watch: (namespace, options) => watch(tails, context.clock, namespace, options),
    openTail: (namespace) => tails.open(namespace),

    async getStream(namespace, stream) {
      checkName("stream", stream);
      const info = await storage.getStream(namespace, stream);
      if (!info) throw streamNotFound(stream);
      if (info.deleted) throw streamDeleted(stream);
      return info;
    },

    async listStreams(namespace, prefix, pageToken, asked) {
      checkText("prefix", prefix);
      const [after = ""] = fromPageToken(pageToken, "string") ?? [];
      const size = pageSize(asked);
      const found = await storage.listStreams(namespace, prefix, after, size + 1);
      const last = found.length > size ? found[size - 1] : undefined;
      const streams = found.slice(0, size).filter(({ deleted }) => !deleted);
      return { streams, nextPageToken: last ? toPageToken(last.stream) : "" };
    },

    async deleteStream(namespace, stream, expected) {
      checkOwnName("stream", stream);
      const marker = await storage.deleteStream(namespace, stream, expected, deletionMarker());
      notices.send({ topic: "events", namespace, value: marker.position });
      return marker;
    },

    async close() {
      await committer.settled();
      tails.close();
    },
  };
}

function deletionMarker(): NewEvent {
  return {
    id: uuid7(),
    type: DELETED_TYPE,
    data: Buffer.from("{}"),
    contentType: JSON_CONTENT_TYPE,
    metadata: {},
    correlationId: "",
    causationId: "",
    tags: [],
    effectiveAt: undefined,
  };
}
