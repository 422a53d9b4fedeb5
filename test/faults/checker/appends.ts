import { callsOf, type Evidence, groupBy } from "./evidence.js";

/** The only failures that a fault or a race may cause. */
const FAIR_REASONS = /^(WRONG_EXPECTED_VERSION|CONDITION_FAILED|(STORAGE_)?UNAVAILABLE|SHUTTING_DOWN|OVERLOADED)$/;

export function* checkAppends({ history, log }: Evidence) {
  const byId = groupBy(log, ({ id }) => id);
  for (const [id, copies] of byId) if (copies.length > 1) yield `event ${id} is stored ${copies.length} times`;

  const sent = new Set<string>();
  for (const { call, outcome, reason, writes, condition, position, versions } of callsOf(history)) {
    if (reason && !FAIR_REASONS.test(reason)) yield `${call} failed with ${reason}`;
    if (!writes) continue;
    const ids = writes.flatMap((write) => write.ids);
    for (const id of ids) sent.add(id);
    const stored = ids.flatMap((id) => byId.get(id)?.[0] ?? []);
    if (stored.length === 0) {
      if (outcome === "acknowledged") yield `${call} was acknowledged and is lost`;
      continue;
    }
    if (outcome === "refused") yield `${call} was refused (${reason}) and is stored`;
    if (stored.length < ids.length) {
      yield `${call} is stored in part`;
      continue;
    }

    const [first, last] = [stored[0].position, stored.at(-1).position];
    if (stored.some((event, n) => event.position !== first + n)) yield `${call} is not stored in one piece`;
    if (outcome === "acknowledged" && last !== position) yield `${call} is at position ${last}, not ${position}`;
    for (const [n, write] of writes.entries()) {
      const events = write.ids.map((id) => byId.get(id)[0]);
      const [before, after] = [events[0].version - 1, events.at(-1).version];
      if (events.some(({ stream }) => stream !== write.stream)) yield `${call} is in another stream`;
      if (outcome === "acknowledged" && after !== versions[n])
        yield `${call} is at version ${after}, not ${versions[n]}`;
      if ((write.expect ?? before) !== before) yield `${call} expected version ${write.expect} and followed ${before}`;
    }
    if (condition && log.slice(condition.after, first - 1).some(({ tags }) => tags.includes(condition.tag))) {
      yield `${call} is stored against its condition`;
    }
  }
  for (const { id, type, position } of log) {
    if ((type === "Noted" || type === "Requested") && !sent.has(id)) yield `nobody appended position ${position}`;
  }
}
