import { type Call, callsOf, type Evidence, entries, groupBy } from "./evidence.js";

export function* checkOrder(evidence: Evidence) {
  yield* checkDensity(evidence);
  yield* checkWatches(evidence);
  yield* checkRealTime(evidence);
}

function* checkDensity({ log }: Evidence) {
  const gap = log.find(({ position }, n) => position !== n + 1);
  if (gap) yield `positions are not dense at ${gap.position}`;
  for (const [stream, events] of groupBy(log, ({ stream }) => stream)) {
    const odd = events.find(({ version }, n) => version !== n + 1);
    if (odd) yield `versions of ${stream} are not dense at ${odd.version}`;
  }
}

function* checkWatches({ history, log }: Evidence) {
  const reached = new Map(entries(history, "watching").map(({ who, after }) => [who, after]));
  for (const { who, position, id } of entries(history, "saw")) {
    if (position !== reached.get(who) + 1) yield `${who} saw position ${position} after ${reached.get(who)}`;
    if (log[position - 1]?.id !== id) yield `${who} saw another event at position ${position}`;
    reached.set(who, position);
  }
}

/** Whatever begins after an append has finished must come after it: another append, or a read. */
function* checkRealTime({ history, log }: Evidence) {
  const byId = new Map(log.map((event) => [event.id, event]));
  const storedBy = ({ writes }: Call) => writes.flatMap(({ ids }) => ids.flatMap((id) => byId.get(id) ?? []));
  const calls = callsOf(history);
  const finished = calls.filter((call) => call.writes && call.outcome === "acknowledged");
  finished.sort((a, b) => b.ended - a.ended);

  // The highest acknowledged position so far: of all, of each stream and of each tag.
  const floors = new Map<string, number>();
  for (const call of calls) {
    while (finished.at(-1)?.ended < call.began) {
      for (const { stream, tags, position } of storedBy(finished.pop())) {
        for (const scope of ["", stream, ...tags]) floors.set(scope, Math.max(floors.get(scope) ?? 0, position));
      }
    }
    if (call.writes && storedBy(call)[0]?.position <= floors.get("")) {
      yield `${call.call} is placed before an append that had finished when it began`;
    }
    if (!call.events) continue;
    const [seen] = call.events;
    if ((seen?.position ?? 0) < floors.get(call.stream ?? call.tag)) yield `${call.call} missed an acknowledged append`;
    const logged = seen && byId.get(seen.id);
    if (logged?.position !== seen?.position || logged?.version !== seen?.version) {
      yield `${call.call} read another event at position ${seen.position}`;
    }
  }
}
