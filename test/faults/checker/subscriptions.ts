import { type Evidence, firstHandled, SUBSCRIPTIONS } from "./evidence.js";

/** An event may come again, but never for the first time before the one ahead of it in its key was handled. */
export function* checkSubscriptions({ history, log }: Evidence) {
  for (const [name, matches] of Object.entries(SUBSCRIPTIONS)) {
    const times = firstHandled(history, name);
    const previous = new Map<string, number>();
    for (const { position, stream } of log.filter(matches)) {
      const at = times.get(position);
      if (at === undefined) yield `${name} never handled position ${position}`;
      else if (at < previous.get(stream)) yield `${name} handled position ${position} out of order in ${stream}`;
      previous.set(stream, at);
      times.delete(position);
    }
    for (const position of times.keys()) yield `${name} handled position ${position}, which is not one of its events`;
  }
}
