import type { VNode } from "preact";
import { useEffect, useMemo } from "preact/hooks";
import { useApi } from "../api.js";
import { count, counted, millisOf, span } from "../format.js";
import { EventTable, EventView, toRow } from "../parts/event.js";
import { Card, Empty, Heading, Loaded, Named } from "../parts/layout.js";
import { Search } from "../parts/search.js";
import { useQuery } from "../query.js";
import { readEvent, readEvents } from "../reads.js";
import { href, type Route, toCount } from "../route.js";
import { type Gathered, Gatherer, REACH } from "../trace/gather.js";
import { growTree, toRows } from "../trace/tree.js";
import { Waterfall } from "../trace/waterfall.js";

const LISTED = 25;

export function Trace({ params }: Route): VNode {
  const position = toCount(params.get("position"));
  if (position === undefined) return <PickEvent params={params} />;
  return <TraceOf position={position} show={toCount(params.get("show")) ?? position} />;
}

function PickEvent({ params }: { params: URLSearchParams }): VNode {
  const api = useApi();
  const correlationId = params.get("find")?.trim() ?? "";
  const query = useQuery(
    async (signal) => {
      const position = toCount(correlationId);
      const exact = position ? await readEvent(api, position, signal) : undefined;
      const { events } = await readEvents(api, { filters: [{ correlationId }], backward: true, limit: 200n }, signal);
      // The SDK's own records would crowd out the events that people know by name.
      const known = events.filter((event) => event.id !== exact?.id && !event.type.startsWith("factline."));
      return [exact ?? [], known.length > 0 || exact ? known : events].flat().slice(0, LISTED).map(toRow);
    },
    [api, correlationId],
  );
  const refresh = (
    <button type="button" onClick={query.refresh}>
      Refresh
    </button>
  );
  return (
    <>
      <Heading title="Trace" about="Pick an event to see what caused it, and what it caused." />
      <Search params={params} fields={{ find: "Position or correlation id" }} />
      <Card title={correlationId ? "Matching events" : "Recent events"} aside={refresh}>
        <Loaded query={query}>
          {(rows) =>
            rows.length > 0 ? (
              <EventTable rows={rows} />
            ) : (
              <Empty title="No events">There is nothing to trace here.</Empty>
            )
          }
        </Loaded>
      </Card>
    </>
  );
}

function TraceOf({ position, show }: { position: bigint; show: bigint }): VNode {
  const api = useApi();
  const gatherer = useMemo(() => new Gatherer(api, position), [api, position]);
  const query = useQuery(async (signal) => ({ trace: await gatherer.gather(signal) }), [gatherer], 3000);
  return (
    <Loaded query={query}>
      {({ trace }) =>
        trace ? (
          <Conversation trace={trace} show={show} />
        ) : (
          <Empty title={`No event at position ${count(position)}`}>
            It is not written yet, or its stream was erased.
          </Empty>
        )
      }
    </Loaded>
  );
}

function Conversation({ trace, show }: { trace: Gathered; show: bigint }): VNode {
  const { focus, events, partial } = trace;
  const rows = useMemo(() => toRows(growTree(trace)), [trace]);
  const selected = events.find(({ position }) => position === show) ?? focus;
  const streams = new Set(events.map(({ stream }) => stream)).size;
  const length = millisOf(events.at(-1)?.recordedAt) - millisOf(events[0]?.recordedAt);
  const parked = rows.flatMap(({ node }) => node.parked.map((key) => ({ ...key, title: node.title })));
  useEffect(() => {
    document.querySelector('.waterfall [aria-current="true"]')?.scrollIntoView({ block: "nearest" });
  }, [focus.id]);
  return (
    <>
      <Heading
        title={`Trace of ${focus.type}`}
        about={`${counted(events.length, "event")} in ${counted(streams, "stream")}, over ${span(length)}.`}
      >
        {selected.id !== focus.id && (
          <a class="button" href={href("trace", { position: selected.position })}>
            Trace from the selected event
          </a>
        )}
        {focus.correlationId && (
          <a class="button" href={href("tail", { correlation: focus.correlationId })}>
            Follow live
          </a>
        )}
      </Heading>
      {parked.slice(0, LISTED).map(({ subscription, position, title, attempts, error }) => (
        <p key={`${position} ${subscription}`} class="problem">
          <Named view="subscription" name={subscription} /> parked <b>{title}</b> after {counted(attempts, "attempt")}:{" "}
          {error.split("\n")[0]}
        </p>
      ))}
      {partial && (
        <p class="note">
          This conversation is long. At most {count(REACH)} of its events on each side of this one are shown.
        </p>
      )}
      {!focus.correlationId && (
        <p class="note">
          This event has no correlation id, so its links were looked for among the {count(REACH)} events on each side.
        </p>
      )}
      <div class="card">
        <Waterfall rows={rows} selected={selected.position} />
      </div>
      <div class="card">
        <EventView event={selected} traced />
      </div>
    </>
  );
}
