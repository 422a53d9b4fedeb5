import type { VNode } from "preact";
import { useMemo } from "preact/hooks";
import type { Subscription } from "../../../../sdk/gen/factline/v1/subscriptions_pb.js";
import { DEFAULT_NAMESPACE } from "../../../../sdk/wire/namespace.js";
import { type Api, useApi } from "../api.js";
import { count, fromNow, VIEWER_ZONE } from "../format.js";
import { readParked } from "../parked.js";
import { Chart, MOST_LINES } from "../parts/chart.js";
import { Card, Empty, Figures, Heading, Loaded, Named, Table, Time } from "../parts/layout.js";
import { useQuery } from "../query.js";
import { readHead } from "../reads.js";
import { href } from "../route.js";
import { purposeOf } from "../trace/records.js";

interface Sample {
  /** In seconds. */
  time: number;
  head: bigint;
  rate: number | null;
  lags: Map<string, number>;
}

const KEPT_SECONDS = 300;
/** After a longer silence the charts show a gap, not an average. */
const GAP_SECONDS = 10;
const LISTED = 5;

/** Positions count the events of all servers, which no one server's metrics do. */
async function takeSample(api: Api, samples: Sample[], signal: AbortSignal): Promise<Subscription[]> {
  const head = await readHead(api, signal);
  const time = Date.now() / 1000;
  const { subscriptions } = await api.subscriptions.listSubscriptions({}, { signal });
  if (time <= (samples.at(-1)?.time ?? 0)) samples.length = 0;
  const last = samples.at(-1);
  const follows = last && time - last.time < GAP_SECONDS && head >= last.head;
  if (last && !follows) samples.push({ time: (time + last.time) / 2, head, rate: null, lags: new Map() });
  const rate = follows ? Number(head - last.head) / (time - last.time) : null;
  samples.push({ time, head, rate, lags: new Map(subscriptions.map(({ name, lag }) => [name, Number(lag)])) });
  samples.splice(
    0,
    samples.findIndex((sample) => sample.time > time - KEPT_SECONDS),
  );
  return subscriptions;
}

export function Overview(): VNode {
  const api = useApi();
  const samples = useMemo<Sample[]>(() => [], [api]);
  const query = useQuery((signal) => takeSample(api, samples, signal), [api], 1000);
  return (
    <>
      <Heading title="Overview" about="What the store is doing now, and what it will do next." />
      <Loaded query={query}>
        {(subscriptions) => (
          <>
            {samples.at(-1)?.head ? <Activity samples={samples} subscriptions={subscriptions} /> : <FirstEvent />}
            <div class="pair">
              <ParkedKeys />
              <NextSchedules />
            </div>
          </>
        )}
      </Loaded>
    </>
  );
}

function Activity({ samples, subscriptions }: { samples: Sample[]; subscriptions: Subscription[] }): VNode {
  const { head, rate } = samples.at(-1) as Sample;
  const times = samples.map(({ time }) => time);
  const parked = subscriptions.reduce((sum, { parkedCount }) => sum + parkedCount, 0);
  const charted = subscriptions
    .map(({ name }) => ({ name, worst: Math.max(...samples.map(({ lags }) => lags.get(name) ?? 0)) }))
    .sort((one, other) => other.worst - one.worst)
    .slice(0, MOST_LINES)
    .map(({ name }) => name)
    .sort();
  const values = {
    "Head position": count(head),
    "Appends a second": rate === null ? "–" : count(Math.round(rate)),
    "Greatest lag": count(Math.max(0, ...subscriptions.map(({ lag }) => Number(lag)))),
    "Parked keys": count(parked),
  };
  return (
    <>
      <Figures values={values} alarm={parked > 0 && "Parked keys"} />
      <div class="pair">
        <Card title="Appends a second" aside="events stored, by all servers">
          <Chart label="Appends a second" times={times} lines={[["Events", samples.map((sample) => sample.rate)]]} />
        </Card>
        <Card
          title="Subscription lag"
          aside={subscriptions.length > MOST_LINES ? `the ${MOST_LINES} furthest behind` : "positions behind the head"}
        >
          {charted.length === 0 ? (
            <Empty title="No subscriptions">Their lag is charted here once a consumer subscribes.</Empty>
          ) : (
            <Chart
              label="Subscription lag"
              times={times}
              lines={charted.map((name) => [name, samples.map(({ lags }) => lags.get(name) ?? null)])}
            />
          )}
        </Card>
      </div>
    </>
  );
}

function ParkedKeys(): VNode {
  const api = useApi();
  const query = useQuery((signal) => readParked(api, LISTED, signal), [api], 2000);
  return (
    <Card title="Parked keys" aside={<a href={href("subscriptions")}>All subscriptions</a>}>
      <Loaded query={query}>
        {(parked) =>
          parked.length === 0 ? (
            <Empty title="Nothing is parked">A key whose event keeps failing waits here for you.</Empty>
          ) : (
            <Table kind="fixed" columns={["Key and subscription", "Error"]}>
              {parked.slice(0, LISTED).map(({ subscription, key, position, error }) => (
                <tr key={`${position} ${subscription}`}>
                  <td>
                    <a class="name" href={href("trace", { position })} title={key}>
                      {key || "(empty key)"}
                    </a>
                    <small>
                      <Named view="subscription" name={subscription} />
                    </small>
                  </td>
                  <td class="bad wrap" title={error}>
                    <span class="clamped">{error}</span>
                  </td>
                </tr>
              ))}
            </Table>
          )
        }
      </Loaded>
    </Card>
  );
}

function NextSchedules(): VNode {
  const api = useApi();
  const query = useQuery((signal) => api.schedules.listSchedules({ pageSize: LISTED }, { signal }), [api], 2000);
  return (
    <Card title="Next schedules" aside={<a href={href("schedules")}>All schedules</a>}>
      <Loaded query={query}>
        {({ schedules }) =>
          schedules.length === 0 ? (
            <Empty title="Nothing is scheduled">Timers and cron schedules appear here before they fire.</Empty>
          ) : (
            <Table kind="fixed" columns={["What", `Due (${VIEWER_ZONE})`]}>
              {schedules.map(({ id, name, event, nextAt, paused }) => (
                <tr key={JSON.stringify([id, name])}>
                  <td>
                    <a class="strong" href={href("schedules", { id })} title={id}>
                      {event && purposeOf(event)}
                    </a>
                    <small>{id}</small>
                  </td>
                  <td>
                    {paused ? <span class="badge warn">Paused</span> : fromNow(nextAt)}
                    <small>
                      <Time at={nextAt} />
                    </small>
                  </td>
                </tr>
              ))}
            </Table>
          )
        }
      </Loaded>
    </Card>
  );
}

const shellWord = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;

function FirstEvent(): VNode {
  const { namespace } = useApi();
  const own = namespace !== DEFAULT_NAMESPACE;
  const request = { streams: [{ stream: "account-1", events: [{ type: "Opened", data: btoa('{"owner":"Ada"}') }] }] };
  const curl = [
    `curl ${shellWord(new URL("factline.v1.EventService/Append", location.href).href)}`,
    "-H 'content-type: application/json'",
    ...(own ? [`-H ${shellWord(`factline-namespace: ${namespace}`)}`] : []),
    `-d ${shellWord(JSON.stringify(request))}`,
  ];
  const ways = {
    "Command line": `npx factline append account-1 Opened '{"owner":"Ada"}'${own ? ` --namespace ${shellWord(namespace)}` : ""}`,
    TypeScript: [
      'import { connect } from "factline";\n',
      `const store = connect(${own ? `undefined, { namespace: ${JSON.stringify(namespace)} }` : ""});`,
      'await store.append("account-1", [{ type: "Opened", data: { owner: "Ada" } }]);',
      "await store.close();",
    ].join("\n"),
    HTTP: curl.join(" \\\n  "),
  };
  return (
    <Card title="Write a first event" aside="This namespace has none yet.">
      <div class="ways">
        {Object.entries(ways).map(([title, commands]) => (
          <figure key={title} class="payload">
            <figcaption>{title}</figcaption>
            <pre>{commands}</pre>
          </figure>
        ))}
        <p class="muted">
          The first two reach localhost:7575 unless FACTLINE_URL names another address. If the server asks for a token,
          set FACTLINE_TOKEN, or give curl an authorization header.
        </p>
      </div>
    </Card>
  );
}
