import { callsOf, type Evidence, entries, groupBy } from "./evidence.js";

export function* checkSchedules({ history, log }: Evidence) {
  const fired = log.filter(({ type }) => type === "Fired");
  const firings = groupBy(fired, ({ data }) => data.schedule);
  const watched = new Map(
    entries(history, "saw")
      .toReversed()
      .map(({ id, at }) => [id, at]),
  );
  for (const { id, data, recordedAt, effectiveAt } of fired) {
    // The second time is a watcher's own, so the store's word is not all there is.
    if (recordedAt < effectiveAt || watched.get(id) < effectiveAt) yield `${data.schedule} fired early`;
  }

  const positions = new Map(log.map(({ id, position }) => [id, position]));
  const calls = callsOf(history);
  const cancels = new Map(calls.map((call) => [call.cancels, call]));
  /** Where the append that carried the call is stored, if it is. */
  const placeOf = (call) => positions.get(call.writes?.[0].ids[0]);
  for (const call of calls.filter(({ timer }) => timer)) {
    const { id, due } = call.timer;
    const events = firings.get(id) ?? [];
    firings.delete(id);
    const cancel = cancels.get(id);
    if (events.length > 1) yield `${id} fired ${events.length} times`;
    const [event] = events;
    if (!event) {
      const wasSet = call.outcome === "acknowledged" || placeOf(call);
      const mayBeCancelled = cancel && (!cancel.writes || placeOf(cancel));
      if (wasSet && !mayBeCancelled) yield `${id} never fired`;
      continue;
    }
    if (event.effectiveAt !== due) yield `${id} fired for another time than its own`;
    if (call.writes && !placeOf(call)) yield `${id} fired, though the append that set it is absent`;
    if (!cancel) continue;
    const late = cancel.outcome === "acknowledged" && event.recordedAt > cancel.ended;
    if (late || cancel.cancelled > 0 || event.position > placeOf(cancel)) yield `${id} fired, though it was cancelled`;
  }

  const [calm] = entries(history, "calm");
  for (const { id, first, every } of entries(history, "cron")) {
    const times = (firings.get(id) ?? []).map(({ effectiveAt }) => effectiveAt);
    firings.delete(id);
    const odd = times.findIndex((time, n) => time !== first + n * every);
    if (odd >= 0) yield `${id} fired for ${times[odd]} where ${first + odd * every} was next`;
    else if (first + times.length * every <= calm?.at) yield `${id} stopped after ${times.length} firings`;
  }
  for (const id of firings.keys()) yield `${id} fired, though nobody set it`;
}
