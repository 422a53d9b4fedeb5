import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { Role } from "../../../../sdk/gen/factline/v1/admin_pb.js";
import type { Filter } from "../../../../sdk/gen/factline/v1/shared_pb.js";
import {
  type ParkedKey,
  PartitionBy,
  type Subscription as SubscriptionState,
} from "../../../../sdk/gen/factline/v1/subscriptions_pb.js";
import { useApi } from "../api.js";
import { count, counted, fromNow } from "../format.js";
import { Action } from "../parts/action.js";
import { EventView } from "../parts/event.js";
import { Card, Empty, Figures, Heading, Loaded, Pager } from "../parts/layout.js";
import { useQuery } from "../query.js";
import { readEvent } from "../reads.js";
import type { Route } from "../route.js";
import { Standing } from "./subscriptions.js";

/** The events of later keys are read when they are asked for. */
const OPEN_AT_FIRST = 3;

function describeFilter({ streams, streamPrefixes, types, tags, correlationId }: Filter): string {
  const where = [...streams, ...streamPrefixes.map((prefix) => `${prefix}…`)];
  const parts = [
    types.join(", ") || "every event",
    where.length > 0 && `in ${where.join(", ")}`,
    tags.length > 0 && `tagged ${tags.join(" and ")}`,
    correlationId && `with the correlation id ${correlationId}`,
  ];
  return parts.filter(Boolean).join(" ");
}

function describe({ filters, partitionBy, partitionMetadataKey }: SubscriptionState): string {
  const orders: Partial<Record<PartitionBy, string>> = {
    [PartitionBy.NONE]: "in one order",
    [PartitionBy.CORRELATION_ID]: "in order per correlation id",
    [PartitionBy.METADATA]: `in order per value of the metadata ${partitionMetadataKey}`,
  };
  const events = filters.map(describeFilter).join("; ") || "every event";
  return `Delivers ${events}, ${orders[partitionBy] ?? "in order per stream"}.`;
}

export function Subscription({ params }: Route): VNode {
  const { subscriptions } = useApi();
  const name = params.get("name") ?? "";
  const pageToken = params.get("page") ?? "";
  const query = useQuery(
    async (signal) => {
      const [{ subscription }, page] = await Promise.all([
        subscriptions.getSubscription({ name }, { signal }),
        subscriptions.listParked({ name, pageToken }, { signal }),
      ]);
      return { state: subscription as SubscriptionState, page };
    },
    [subscriptions, name, pageToken],
    1000,
  );
  const retryAll = (
    <Action
      label="Retry all"
      needs={Role.ADMIN}
      title="Retry every parked key?"
      body="Each key is delivered again, from the event that failed."
      confirm="Retry all"
      run={async () => `Retrying ${counted((await subscriptions.retryParked({ name })).retried, "key")}.`}
    />
  );
  return (
    <>
      <Heading title={name} about={query.data && describe(query.data.state)}>
        {query.data && <Standing {...query.data.state} />}
        {query.data && <Reset name={name} />}
      </Heading>
      <Loaded query={query}>
        {({ state, page }) => (
          <>
            <Figures
              alarm={state.parkedCount > 0 && "Parked keys"}
              values={{
                Checkpoint: count(state.checkpoint),
                Lag: count(state.lag),
                Consumers: count(state.consumers),
                "Parked keys": count(state.parkedCount),
              }}
            />
            <Card title="Parked keys" aside={state.parkedCount > 1 && retryAll}>
              {page.parked.length === 0 && <Empty title="Nothing is parked">No key waits for an operator.</Empty>}
              {page.parked.map((parked, index) => (
                <Parked
                  key={String(parked.position)}
                  name={name}
                  pageToken={pageToken}
                  parked={parked}
                  open={index < OPEN_AT_FIRST}
                />
              ))}
            </Card>
            <Pager page={pageToken} next={page.nextPageToken} />
          </>
        )}
      </Loaded>
    </>
  );
}

function Reset({ name }: { name: string }): VNode {
  const { subscriptions } = useApi();
  const body = (
    <>
      <p>
        <b class="name">{name}</b> gets every event past this position again, and its parked keys are released. Whatever
        its handlers do, such as sending mail, they do again.
      </p>
      <label>
        <span>Deliver the events after position (0: all of them)</span>
        <input
          name="after"
          required
          inputMode="numeric"
          pattern="\d{1,15}"
          title="A whole number."
          autocomplete="off"
        />
      </label>
    </>
  );
  async function run(form: FormData): Promise<string> {
    const after = BigInt(String(form.get("after")));
    await subscriptions.resetSubscription({ name, after });
    return `Reset to position ${count(after)}.`;
  }
  return (
    <Action
      label="Reset"
      needs={Role.ADMIN}
      title="Reset this subscription?"
      body={body}
      confirm="Reset"
      danger
      run={run}
    />
  );
}

interface ParkedProps {
  name: string;
  pageToken: string;
  parked: ParkedKey;
  open: boolean;
}

function Parked({ name, pageToken, parked, open: openAtFirst }: ParkedProps): VNode {
  const { subscriptions } = useApi();
  const { key, position, attempts, error, parkedAt } = parked;
  const [open, setOpen] = useState(openAtFirst);
  const shown = <b class="name">{key || "(empty key)"}</b>;
  const gone = "That key is no longer parked.";

  async function skip(): Promise<string> {
    // The call names only the key, which may have moved on to another event while the question was open.
    const now = await subscriptions.listParked({ name, pageToken });
    if (!now.parked.some((each) => each.position === position))
      return "That event is no longer parked. Nothing was skipped.";
    return (await subscriptions.skipParked({ name, key })).skipped ? "Skipped 1 event." : gone;
  }

  return (
    <section class="parked" aria-label={`Parked key ${key}`}>
      <header>
        {shown}
        <span class="muted">
          parked {fromNow(parkedAt)}, after {counted(attempts, "attempt")}
        </span>
        <div class="buttons">
          <Action
            label="Retry"
            needs={Role.ADMIN}
            title="Retry this key?"
            body={<p>The events of {shown} are delivered again, from the one that failed.</p>}
            confirm="Retry"
            run={async () => ((await subscriptions.retryParked({ name, key })).retried ? "Retrying 1 key." : gone)}
          />
          <Action
            label="Skip"
            needs={Role.ADMIN}
            title="Skip this event?"
            body={
              <p>
                The event at position {count(position)} counts as handled, though it was not. The later events of{" "}
                {shown} are then delivered.
              </p>
            }
            confirm="Skip"
            danger
            run={skip}
          />
        </div>
      </header>
      <pre class="problem">{error || "The consumer gave no error."}</pre>
      <details open={open} onToggle={(event) => setOpen(event.currentTarget.open)}>
        <summary>The event that failed</summary>
        {open && <FailedEvent position={position} />}
      </details>
    </section>
  );
}

function FailedEvent({ position }: { position: bigint }): VNode {
  const api = useApi();
  const query = useQuery(async (signal) => ({ event: await readEvent(api, position, signal) }), [api, position]);
  return (
    <Loaded query={query}>
      {({ event }) => (event ? <EventView event={event} /> : <p class="muted">It has been erased.</p>)}
    </Loaded>
  );
}
