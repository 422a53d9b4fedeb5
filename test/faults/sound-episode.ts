import { LOADS, SUBSCRIPTIONS } from "./checker/evidence.js";

/** A small episode that keeps every promise, with the means to spoil it. */
export function soundEpisode() {
  const [history, log] = [[], []];
  let now = 1000;
  const record = (entry) => history.push({ at: ++now, who: "app", ...entry });

  function store(id, stream, type, { data = {}, tags = [], effectiveAt = now } = {}) {
    const version = log.filter((event) => event.stream === stream).length + 1;
    const position = log.length + 1;
    const event = { id, stream, type, data, tags, version, position, recordedAt: ++now, effectiveAt };
    log.push(event);
    record({ is: "saw", position, id });
    for (const [subscription, matches] of Object.entries(SUBSCRIPTIONS)) {
      if (matches(event)) record({ is: "handled", subscription, position });
    }
    return version;
  }

  function append(call, load, streams, { outcome = "acknowledged", stored = true, event = {}, ...more } = {}) {
    const writes = streams.map((stream, n) => ({ stream, ids: [`${call}/${n}`] }));
    record({ is: "call", call, load, writes, ...more });
    const versions = stored && writes.map(({ stream, ids }) => store(ids[0], stream, event.type ?? "Noted", event));
    if (outcome) record({ is: "outcome", call, outcome, position: log.length, versions });
  }

  function transfer(transfer) {
    const event = { type: "Requested", data: { transfer, from: "a", to: "b", amount: 10 } };
    append(transfer, "transfer", [transfer], { event });
    store(`${transfer} out`, "account-a", "Withdrawn", { data: { transfer, account: "a", amount: 10 } });
    store(`${transfer} in`, "account-b", "Deposited", { data: { transfer, account: "b", amount: 10 } });
  }

  function tick(n) {
    now = 2000 + n * 1000;
    store(`tick ${n}`, "ticks", "Fired", { data: { schedule: "tick" } });
  }

  record({ is: "watching", after: 0 });
  record({ is: "cron", id: "tick", first: 2000, every: 1000 });
  append("first", "versioned", ["load-1"]);
  append("pair", "multi-stream", ["load-1", "load-2"]);
  append("seat", "conditional", ["load-3"], { condition: { tag: "seat", after: 0 }, event: { tags: ["seat"] } });
  append("loser", "versioned", ["load-1"], { outcome: "refused", stored: false });
  append("unanswered", "impatient", ["load-4", "load-5"], { outcome: "unknown" });
  append("killed", "unchecked", ["load-4"], { outcome: null, stored: false });
  for (const load of ["unchecked", "impatient"]) append(load, load, ["load-6"]);
  record({ is: "call", call: "look", load: "read", stream: "load-1" });
  record({ is: "outcome", call: "look", outcome: "acknowledged", events: [{ id: "pair/0", position: 2, version: 2 }] });
  record({ is: "failed", subscription: "audit", position: 1 });
  record({ is: "handled", subscription: "audit", position: 1 });
  transfer("early");
  append("set", "timer", ["load-7"], { timer: { id: "bell", due: 1500 } });
  append("set another", "timer", ["load-7"], { timer: { id: "dropped", due: 1500 } });
  append("drop", "cancel", ["load-7"], { cancels: "dropped" });
  now = 1500;
  store("bell", "timers", "Fired", { data: { schedule: "bell" } });
  tick(0);
  tick(1);
  record({ is: "fault", kind: "kill-server", began: 1000 });

  record({ is: "calm", who: "suite", apps: ["app"], probes: ["server-0"] });
  append("probe", "server-0", ["probes"], { who: "suite" });
  history.at(-1).who = "suite";
  for (const load of LOADS.filter((load) => load !== "transfer")) append(`new ${load}`, load, ["load-8"]);
  transfer("late");
  tick(2);

  const fits = (shape) => (entry) => Object.entries(shape).every(([key, value]) => entry[key] === value);
  const evidence = {
    history,
    log,
    balances: [
      { account: "a", balance: 980, movements: 2 },
      { account: "b", balance: 1020, movements: 2 },
    ],
    entry: (shape) => history.find(fits(shape)),
    call: (call) => evidence.entry({ is: "call", call }),
    outcome: (call) => evidence.entry({ is: "outcome", call }),
    event: (id) => log.find(fits({ id })),
    forget: (shape) => Object.assign(evidence, { history: history.filter((entry) => !fits(shape)(entry)) }),
    erase: (...ids) => Object.assign(evidence, { log: log.filter(({ id }) => !ids.includes(id)) }),
    copy: (id, changes) => log.push({ ...evidence.event(id), position: log.length + 1, ...changes }),
    swap(...ids) {
      const [one, other] = ids.map(evidence.event);
      [one.position, other.position] = [other.position, one.position];
      log.sort((a, b) => a.position - b.position);
    },
  };
  return evidence;
}
