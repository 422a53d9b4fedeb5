import type { VNode } from "preact";
import type { Subscription } from "../../../../sdk/gen/factline/v1/subscriptions_pb.js";
import { useApi } from "../api.js";
import { count } from "../format.js";
import { Empty, Heading, Loaded, Named, Pager, Table } from "../parts/layout.js";
import { useQuery } from "../query.js";
import type { Route } from "../route.js";

export function Standing({ parkedCount, consumers, lag }: Subscription): VNode {
  if (parkedCount > 0) return <span class="badge bad">Has parked keys</span>;
  if (consumers === 0) return <span class="badge warn">No consumer</span>;
  return <span class="badge good">{lag === 0n ? "Caught up" : "Running"}</span>;
}

export function Subscriptions({ params }: Route): VNode {
  const api = useApi();
  const pageToken = params.get("page") ?? "";
  const query = useQuery(
    (signal) => api.subscriptions.listSubscriptions({ pageToken }, { signal }),
    [api, pageToken],
    1000,
  );
  return (
    <>
      <Heading title="Subscriptions" about="Lag is how many positions the head is past the checkpoint." />
      <Loaded query={query}>
        {({ subscriptions, nextPageToken }) => (
          <>
            <div class="card">
              {subscriptions.length === 0 ? (
                <Empty title="No subscriptions">
                  One is made when a consumer, reactor, projection or process first starts.
                </Empty>
              ) : (
                <Table columns={["Subscription", "State", ">Checkpoint", ">Lag", ">Consumers", ">Parked keys"]}>
                  {subscriptions.map((each) => (
                    <tr key={each.name}>
                      <td>
                        <Named view="subscription" name={each.name} />
                      </td>
                      <td>
                        <Standing {...each} />
                      </td>
                      <td class="end">{count(each.checkpoint)}</td>
                      <td class="end">{count(each.lag)}</td>
                      <td class="end">{count(each.consumers)}</td>
                      <td class={each.parkedCount > 0 ? "end bad strong" : "end"}>{count(each.parkedCount)}</td>
                    </tr>
                  ))}
                </Table>
              )}
            </div>
            <Pager page={pageToken} next={nextPageToken} />
          </>
        )}
      </Loaded>
    </>
  );
}
