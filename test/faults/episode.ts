import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "factline";
import { recordedAppend } from "./app/loads.js";
import type { Evidence } from "./checker/evidence.js";
import { check, measure } from "./checker/index.js";
import { RECOVERY_LIMIT } from "./checker/recovery.js";
import { injectFaults, planFaults } from "./faults.js";
import { openHistory, readHistory } from "./history.js";
import { startSystem } from "./system/system.js";

/** Well past the limit, so that a failure tells slow from stuck. */
const GIVE_UP = 3 * RECOVERY_LIMIT;

/** Starts a system, runs the seed's faults on it, and judges what happened. A failed episode keeps its folder. */
export async function runEpisode(seed: number) {
  const folder = mkdtempSync(join(tmpdir(), `factline-faults-${seed}-`));
  const history = openHistory(folder, "suite");
  const deferred = [() => history.close()];
  let evidence: Evidence = { history: [], log: [], balances: [] };
  let flaws: string[];
  try {
    evidence = await play(seed, folder, history, (close) => deferred.push(close));
    flaws = check(evidence);
  } catch (error) {
    evidence.history = readHistory(folder);
    flaws = [`the episode could not finish: ${error.stack}`];
  }
  for (const close of deferred.reverse()) await close();

  if (flaws.length === 0) rmSync(folder, { recursive: true });
  else {
    writeFileSync(join(folder, "final-read.json"), JSON.stringify({ log: evidence.log, balances: evidence.balances }));
    writeFileSync(join(folder, "flaws.txt"), `${flaws.join("\n")}\n`);
  }
  return { seed, folder, flaws, ...measure(evidence) };
}

async function play(seed, folder, history, defer): Promise<Evidence> {
  const trouble = (text) => history.record({ is: "trouble", text });
  const system = await startSystem({ seed, serverCount: 2 + (seed % 2), folder, trouble, defer });
  const open = (address) => {
    const store = connect(address, { namespace: "default", token: "" });
    defer(() => store.close());
    return store;
  };
  const store = open(system.addresses);
  await startCron(store, history);
  await injectFaults(planFaults(seed), system, history);

  // From here on nothing is restarted or repaired. Clients would hide a stuck server, so each is also tried alone.
  const deadline = Date.now() + GIVE_UP;
  const probes = system.addresses.map((_, n) => `server-${n}`);
  history.record({ is: "calm", apps: system.apps.map(({ who }) => who), probes });
  await Promise.all([
    ...system.addresses.map(async (address, n) => {
      const [alone, entries] = [open(address), [{ stream: "probes", events: [{ type: "Noted" }] }]];
      while (!(await recordedAppend(alone, history, probes[n], entries)) && Date.now() < deadline) await sleep(100);
    }),
    ...system.apps.map((app) => {
      app.tell("finish");
      return app.printed(/^finished$/m, deadline);
    }),
  ]);

  // Work in progress looks like a flaw until it is done. No true flaw heals by waiting.
  while (true) {
    await sleep(1000);
    const evidence = await gather(folder, store, system.database);
    if (Date.now() > deadline || check(evidence).length === 0) return evidence;
  }
}

async function startCron(store, history) {
  const first = Math.ceil(Date.now() / 1000) * 1000 + 3000;
  const event = { type: "Fired", data: { schedule: "tick" } };
  const start = new Date(first);
  await store.schedules.create({ id: "tick", cron: "* * * * * *", start, missed: "all", stream: "ticks", event });
  history.record({ is: "cron", id: "tick", first, every: 1000 });
}

async function gather(folder, store, database): Promise<Evidence> {
  const history = readHistory(folder);
  const log = (await store.readAll().toArray()).map(({ id, type, stream, version, position, tags, ...event }) => {
    const times = { recordedAt: event.recordedAt.getTime(), effectiveAt: event.effectiveAt.getTime() };
    return { id, type, stream, version, position, tags, data: event.data, ...times };
  });
  return { history, log, balances: await database.primary.admin("select * from balances") };
}
