import { setImmediate } from "node:timers/promises";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { invalidField } from "../../sdk/errors/fields.js";
import { Mailbox } from "../../sdk/flow/mailbox.js";
import type {
  PipelineCall,
  PipelineRequest,
  PipelineResponseSchema,
  PipelineResultSchema,
} from "../../sdk/gen/factline/v1/events_pb.js";
import { toErrorDetail } from "../../sdk/wire/error-detail.js";
import { appendSize } from "../events/committer.js";
import type { StreamPage } from "../events/reads.js";
import type { Services } from "../services.js";
import { eventSize } from "../storage/event.js";
import {
  fromAppendRequest,
  fromReadOptions,
  toAppendResponse,
  toReadStreamResponse,
  toStreamInfo,
} from "./event-messages.js";
import { toPublicError } from "./public-error.js";
import type { Call } from "./route.js";
import { toSnapshot } from "./snapshot-routes.js";

/** A pipeline takes no more calls while those whose results are not yet sent weigh this much. */
const WINDOW = 16 * 1024 * 1024;
/** A read's size is unknown until it is done, so it is expected to be like the latest ones, and large at first. */
const READ_BYTES = { least: 64 * 1024, first: 2 * 1024 * 1024 };
/** A result is held several times over on its way from the database to the client. */
const READ_COPIES = 4;
/** A response ends before the result that would take it past this size. */
const RESPONSE_BYTES = 1024 * 1024;

type Result = NonNullable<MessageInitShape<typeof PipelineResultSchema>["result"]>;

interface Answer {
  number: bigint;
  result: Result;
  /** Never less than its size on the wire. */
  bytes: number;
  weight: number;
}

/** Whatever ends the requests, the calls already taken are still answered. */
export async function* servePipeline(
  services: Services,
  requests: AsyncIterable<PipelineRequest>,
  call: Call,
): AsyncGenerator<MessageInitShape<typeof PipelineResponseSchema>> {
  const answers = new Mailbox<Answer>();
  let load = 0;
  let running = 0;
  let readBytes = READ_BYTES.first;
  let ended: { error?: unknown } | undefined;
  let makeRoom = (): void => {};

  function failure(error: unknown): [Result, number] {
    return [{ case: "error", value: toErrorDetail(toPublicError(error, services.context.logger)) }, 4096];
  }

  function start({ number, call: request }: PipelineCall): void {
    let weight = READ_COPIES * (request.case === "append" ? READ_BYTES.least : readBytes);
    const answer = (result: Result, bytes: number): void => {
      answers.put({ number, result, bytes, weight });
      if (--running === 0 && ended) answers.close(ended.error);
    };
    const fail = (error: unknown): void => answer(...failure(error));
    running++;
    try {
      if (request.case === "append") {
        call.require("write");
        const append = fromAppendRequest(services, request.value);
        weight = appendSize(append);
        services.events.append(call.namespace, append).then((result) => {
          const bytes = result.streams.reduce((sum, { stream }) => sum + 32 + stream.length * 3, 48);
          answer({ case: "append", value: toAppendResponse(result) }, bytes);
        }, fail);
      } else {
        const done = ([result, bytes]: [Result, number]): void => {
          readBytes = Math.max(bytes, Math.floor(readBytes / 2), READ_BYTES.least);
          answer(result, bytes);
        };
        read(services, call.namespace, request).then(done, (error) => done(failure(error)));
      }
    } catch (error) {
      fail(error);
    }
    load += weight;
  }

  async function take(): Promise<void> {
    for await (const { calls } of requests) {
      for (const one of calls) {
        while (load >= WINDOW) {
          await new Promise<void>((resolve) => {
            makeRoom = resolve;
          });
          call.signal.throwIfAborted();
        }
        start(one);
      }
    }
  }

  const end = (error?: unknown): void => {
    ended = { error };
    if (running === 0) answers.close(error);
  };
  take().then(() => end(), end);

  try {
    for (let ready = await answers.take(); ready.length > 0; ready = await answers.take()) {
      if (running > 0) {
        // More may be ready within this turn of the event loop, and a message costs more than many results.
        await setImmediate();
        if (answers.size > 0) ready = ready.concat(await answers.take());
      }
      for (const batch of bySize(ready)) {
        yield { results: batch.map(({ number, result }) => ({ number, result })) };
        for (const { weight } of batch) load -= weight;
        makeRoom();
      }
    }
  } finally {
    makeRoom();
  }
}

async function read(
  { events, snapshots }: Services,
  namespace: string,
  call: PipelineCall["call"],
): Promise<[Result, number]> {
  switch (call.case) {
    case "readStream": {
      const pages = events.readStream(
        namespace,
        call.value.stream,
        fromReadOptions(call.value.fromVersion, call.value),
      );
      const page = (await pages.next()).value as StreamPage;
      const bytes = page.events.reduce((sum, event) => sum + eventSize(event), 32);
      return [{ case: "readStream", value: toReadStreamResponse(page) }, bytes];
    }
    case "getStream":
      return [{ case: "getStream", value: toStreamInfo(await events.getStream(namespace, call.value.stream)) }, 1024];
    case "readSnapshot": {
      const snapshot = await snapshots.read(namespace, call.value.stream, call.value.kind);
      const bytes = snapshot.data.length + JSON.stringify(snapshot.metadata).length * 3 + 2048;
      return [{ case: "readSnapshot", value: { snapshot: toSnapshot(snapshot) } }, bytes];
    }
    default:
      throw invalidField("call", "must be one of append, read_stream, get_stream and read_snapshot");
  }
}

function* bySize(answers: Answer[]): Generator<Answer[]> {
  let batch: Answer[] = [];
  let bytes = 0;
  for (const answer of answers) {
    if (batch.length > 0 && bytes + answer.bytes > RESPONSE_BYTES) {
      yield batch;
      batch = [];
      bytes = 0;
    }
    batch.push(answer);
    bytes += answer.bytes;
  }
  yield batch;
}
