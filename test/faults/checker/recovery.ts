import { callsOf, type Evidence, entries, firstHandled, LOADS, SUBSCRIPTIONS } from "./evidence.js";
import { transfersOf } from "./money.js";

export const RECOVERY_LIMIT = 15_000;

const latest = (times: (number | undefined)[]) =>
  times.length === 0 ? Infinity : times.reduce((most, time) => Math.max(most, time ?? Infinity), 0);

/**
 * How long after the last fault each part moved again. A writer must get a new call through. Whatever follows the log
 * must finish everything up to the last of those calls, and something of its own that was appended after the fault.
 */
export function recoveryTimes(evidence: Evidence): Map<string, number> {
  const { history, log } = evidence;
  const [calm] = entries(history, "calm");
  if (!calm) return new Map([["the episode", Infinity]]);
  const times = new Map<string, number>();
  const fresh = callsOf(history).filter(({ began, outcome }) => began >= calm.at && outcome === "acknowledged");

  let mark = 0;
  const writers = [
    ...calm.apps.flatMap((app) => LOADS.map((load) => [app, load])),
    ...calm.probes.map((probe) => [calm.who, probe]),
  ];
  for (const [who, load] of writers) {
    const call = fresh.find((call) => call.who === who && call.load === load);
    times.set(`${load} of ${who}`, call?.ended);
    mark = Math.max(mark, call?.position ?? 0);
  }
  for (const app of calm.apps) {
    const seen = entries(history, "saw").find(({ who, position }) => who === app && position >= mark);
    times.set(`the watch of ${app}`, seen?.at);
  }
  for (const [name, matches] of Object.entries(SUBSCRIPTIONS)) {
    const handled = firstHandled(history, name);
    const own = log.filter(matches);
    const reach = Math.max(mark, own.find(({ recordedAt }) => recordedAt >= calm.at)?.position ?? 0);
    times.set(
      name,
      latest(own.filter(({ position }) => position <= reach).map(({ position }) => handled.get(position))),
    );
  }
  const owed = [...transfersOf(evidence).values()].filter(([request]) => request.position <= mark);
  const isEnd = ({ type }) => type === "Deposited" || type === "Declined";
  times.set("transfers", latest(owed.map((events) => events.find(isEnd)?.recordedAt)));

  const fired = log.filter(({ type }) => type === "Fired");
  const next = fired.find(({ effectiveAt }) => effectiveAt >= calm.at);
  const overdue = fired.filter(({ effectiveAt }) => effectiveAt < calm.at);
  times.set("schedules", latest([next, ...overdue].map((event) => event?.recordedAt)));
  return new Map([...times].map(([part, at]) => [part, Math.max(0, (at ?? Infinity) - calm.at)]));
}

export function* checkRecovery(evidence: Evidence) {
  for (const { text } of entries(evidence.history, "trouble")) yield text;
  for (const [part, time] of recoveryTimes(evidence)) {
    if (time === Infinity) yield `${part} never moved again`;
    else if (time > RECOVERY_LIMIT) yield `${part} moved again only after ${time} ms`;
  }
}
