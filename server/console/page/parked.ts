import type { ParkedKey } from "../../../sdk/gen/factline/v1/subscriptions_pb.js";
import type { Api } from "./api.js";

export type Parked = ParkedKey & { subscription: string };

/** The first page of parked keys from each of the first `most` subscriptions that have any. */
export async function readParked(api: Api, most: number, signal: AbortSignal): Promise<Parked[]> {
  const { subscriptions } = await api.subscriptions.listSubscriptions({}, { signal });
  const found: Parked[] = [];
  for (const { name } of subscriptions.filter(({ parkedCount }) => parkedCount > 0).slice(0, most)) {
    const { parked } = await api.subscriptions.listParked({ name }, { signal });
    found.push(...parked.map((key) => ({ ...key, subscription: name })));
  }
  return found;
}
