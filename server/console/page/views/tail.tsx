import { create } from "@bufbuild/protobuf";
import type { VNode } from "preact";
import { useMemo, useState } from "preact/hooks";
import { type Filter, FilterSchema, type RecordedEvent } from "../../../../sdk/gen/factline/v1/shared_pb.js";
import { backoff } from "../../../../sdk/time/backoff.js";
import { sleep, systemClock } from "../../../../sdk/time/clock.js";
import { type Api, messageOf, useApi } from "../api.js";
import { count, counted } from "../format.js";
import { type EventRow, EventTable, toRow } from "../parts/event.js";
import { Card, Empty, Heading } from "../parts/layout.js";
import { Search } from "../parts/search.js";
import { useWhileVisible } from "../query.js";
import { readHead } from "../reads.js";
import type { Route } from "../route.js";

const ROWS = 100;
/** How far behind the head a tail starts or resumes, at most. */
const LOOK_BACK = 1000n;
const DRAW_EVERY = 250;
/** Three of the server's heartbeats. */
const SILENCE = 15_000;

const FIELDS = {
  stream: "Stream",
  prefix: "Stream starts with",
  type: "Type",
  tag: "Tag",
  correlation: "Correlation id",
};

/** What has come so far. Events arrive here at any rate, and are drawn a few times a second. */
class Feed {
  rows: EventRow[] = [];
  received = 0;
  position = 0n;
  live = false;
  problem = "";

  constructor(
    readonly api: Api,
    readonly filter: Filter,
  ) {}

  async follow(signal: AbortSignal): Promise<void> {
    for (let attempt = 1; !signal.aborted; attempt++) {
      const silent = new AbortController();
      const giveUp = (): void => silent.abort("The server has gone silent.");
      let watchdog = setTimeout(giveUp, SILENCE);
      try {
        const head = await readHead(this.api, signal);
        // A head that has gone back means another store, such as one restored from a backup.
        if (head < this.position) [this.position, this.rows] = [0n, []];
        const earliest = head - LOOK_BACK;
        const request = { filters: [this.filter], after: earliest > this.position ? earliest : this.position };
        const options = { signal: AbortSignal.any([signal, silent.signal]), timeoutMs: 0 };
        for await (const { events, position } of this.api.events.watch(request, options)) {
          clearTimeout(watchdog);
          watchdog = setTimeout(giveUp, SILENCE);
          attempt = 1;
          this.#take(events, position);
        }
      } catch (error) {
        if (!signal.aborted) this.problem = messageOf(error);
      }
      clearTimeout(watchdog);
      this.live = false;
      await sleep(systemClock, backoff(attempt, { first: 500, most: 3000 }), signal);
    }
  }

  #take(events: RecordedEvent[], position: bigint): void {
    this.rows = [...events.slice(-ROWS).map(toRow).reverse(), ...this.rows].slice(0, ROWS);
    this.received += events.length;
    this.position = position;
    this.live = true;
    this.problem = "";
  }
}

function filterOf(params: URLSearchParams): Filter {
  const all = (name: string): string[] => params.getAll(name).filter(Boolean);
  return create(FilterSchema, {
    streams: all("stream"),
    streamPrefixes: all("prefix"),
    types: all("type"),
    tags: all("tag"),
    correlationId: params.get("correlation") ?? "",
  });
}

export function Tail({ params }: Route): VNode {
  const api = useApi();
  const feed = useMemo(() => new Feed(api, filterOf(params)), [api, params.toString()]);
  const [pausedFeed, setPausedFeed] = useState<Feed>();
  const [, redraw] = useState("");
  const paused = pausedFeed === feed;
  useWhileVisible(
    async (signal) => {
      if (paused) return;
      void feed.follow(signal);
      while (!signal.aborted) {
        await sleep(systemClock, DRAW_EVERY, signal);
        redraw(`${feed.position} ${feed.received} ${feed.live} ${feed.problem}`);
      }
    },
    [feed, paused],
  );
  const [state, tone] = paused ? ["Paused", "warn"] : feed.live ? ["Live", "good"] : ["Connecting", "warn"];
  const aside = (
    <>
      {counted(feed.received, "event")} received{feed.received > ROWS && `, the last ${ROWS} shown`}
      <span class={`badge ${tone}`}>{state}</span>
    </>
  );
  return (
    <>
      <Heading title="Live tail" about="Events as they are stored, newest first. Pick a type to see its trace.">
        <button type="button" onClick={() => setPausedFeed(paused ? undefined : feed)}>
          {paused ? "Resume" : "Pause"}
        </button>
      </Heading>
      <Search params={params} fields={FIELDS} />
      {feed.problem && <p class="problem">{feed.problem}</p>}
      <Card title="Events" aside={aside}>
        {feed.rows.length > 0 ? (
          <EventTable rows={feed.rows} />
        ) : (
          <Empty title="Waiting for events">{feed.live && `None of the last ${count(LOOK_BACK)} matches.`}</Empty>
        )}
      </Card>
    </>
  );
}
