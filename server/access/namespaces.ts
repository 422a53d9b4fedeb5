import { fromPageToken, toPageToken } from "../events/page-token.js";
import { pageSize } from "../events/reads.js";
import type { Storage } from "../storage/storage.js";
import type { Caller } from "./caller.js";

/** Subscriptions and schedules are looked for in this many namespaces. Past that, it takes an event to be listed. */
const MOST_WITHOUT_EVENTS = 10_000;

export interface NamespaceListing {
  namespaces: string[];
  nextPageToken: string;
}

/** A page of the namespaces that hold something and that the caller may use. Their names are ASCII. */
export async function listNamespaces(
  storage: Storage,
  caller: Caller,
  pageToken: string,
  asked: number,
): Promise<NamespaceListing> {
  const [after = ""] = fromPageToken(pageToken, "string") ?? [];
  const size = pageSize(asked);
  const limited = caller.namespaces.length > 0;
  const lists = await Promise.all([
    limited ? withEvents(storage, caller.namespaces) : storage.admin.namespaces(after, size + 1),
    storage.subscriptions.namespaces(MOST_WITHOUT_EVENTS),
    storage.schedules.namespaces(MOST_WITHOUT_EVENTS),
  ]);
  const found = [...new Set(lists.flat())]
    .filter((namespace) => namespace > after && (!limited || caller.namespaces.includes(namespace)))
    .sort();
  const last = found.length > size ? found[size - 1] : undefined;
  return { namespaces: found.slice(0, size), nextPageToken: last ? toPageToken(last) : "" };
}

async function withEvents(storage: Storage, namespaces: readonly string[]): Promise<string[]> {
  const found: string[] = [];
  for (const namespace of namespaces) if ((await storage.events.head(namespace)) > 0) found.push(namespace);
  return found;
}
