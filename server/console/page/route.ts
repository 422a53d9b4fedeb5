import { useEffect, useState } from "preact/hooks";

export type Params = Record<string, string | number | bigint | undefined>;

/** Names travel as parameters in the fragment: any text fits there, and none of it reaches a proxy's log. */
export interface Route {
  view: string;
  params: URLSearchParams;
}

function currentRoute(): Route {
  const [, view, query] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  return { view: view || "overview", params: new URLSearchParams(query) };
}

export function useRoute(): Route {
  const [route, setRoute] = useState(currentRoute);
  useEffect(() => {
    const update = (): void => setRoute(currentRoute());
    addEventListener("hashchange", update);
    update();
    return () => removeEventListener("hashchange", update);
  }, []);
  return route;
}

/** The address of a view, in the present namespace unless `params` name another. */
export function href(view: string, params: Params = {}): string {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries({ ns: currentRoute().params.get("ns") ?? undefined, ...params })) {
    if (value !== undefined && value !== "") query.set(name, String(value));
  }
  return `#/${view}?${query}`;
}

/** The present address with some parameters changed. */
export function hrefWith(changes: Params): string {
  const { view, params } = currentRoute();
  return href(view, { ...Object.fromEntries(params), ...changes });
}

/** A position or version as someone typed it. */
export function toCount(text: string | null): bigint | undefined {
  return text !== null && /^\d{1,15}$/.test(text) ? BigInt(text) : undefined;
}
