// npm run faults -- --seed N --seconds S
import { randomInt } from "node:crypto";
import { parseArgs } from "node:util";
import { runEpisode } from "./episode.js";
import { FAULT_KINDS } from "./faults.js";

function readFlags() {
  try {
    const { values } = parseArgs({ options: { seed: { type: "string" }, seconds: { type: "string" } } });
    const { seed = String(randomInt(1e9)), seconds = "100" } = values;
    if (!/^\d{1,15}$/.test(seed) || !/^\d+$/.test(seconds)) throw new Error("Both flags take a whole number.");
    return { firstSeed: Number(seed), seconds: Number(seconds) };
  } catch (error) {
    console.error(`${error.message}\nUsage: npm run faults -- [--seed N] [--seconds S]`);
    process.exit(2);
  }
}

const inSeconds = (time: number) => `${(time / 1000).toFixed(1)} s`;
const row = (name: string, value: unknown) => console.log(`${name.padEnd(30)}${value}`);

const { firstSeed, seconds } = readFlags();
const began = Date.now();
const episodes = [];
let interrupted = false;
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.on(signal, () => {
    if (interrupted) process.exit(130);
    interrupted = true;
    console.log("Stopping after this episode. Repeat the signal to stop now.");
  });
}

do {
  const { flaws, ...episode } = await runEpisode(firstSeed + episodes.length);
  const { seed, faults, counts, recovery, folder } = episode;
  episodes.push({ ...episode, failed: flaws.length > 0 });
  console.log(
    `seed ${seed}: ${flaws.length > 0 ? "FAILED" : "passed"}, ${faults.length} faults, ${counts.events} events, ` +
      `recovery in ${inSeconds(recovery.time)} (${recovery.part})`,
  );
  if (flaws.length === 0) continue;
  for (const flaw of flaws.slice(0, 10)) console.log(`  ${flaw}`);
  console.log(`  The history, the logs and all ${flaws.length} flaws are in ${folder}`);
  console.log(`  Replay: npm run faults -- --seed ${seed} --seconds 0`);
} while (Date.now() - began < seconds * 1000 && !interrupted);

const failed = episodes.filter((episode) => episode.failed).map(({ seed }) => seed);
const faults = episodes.flatMap((episode) => episode.faults);
const ranked = episodes.toSorted((a, b) => b.recovery.time - a.recovery.time);
console.log();
row("wall time", inSeconds(Date.now() - began));
row("episodes", episodes.length);
row("seeds", `${firstSeed} to ${episodes.at(-1).seed}`);
row("failed seeds", failed.join(", ") || "none");
row("faults", faults.length);
for (const kind of FAULT_KINDS) row(`  ${kind}`, faults.filter((one) => one === kind).length);
for (const name of Object.keys(episodes[0].counts)) {
  const total = episodes.reduce((sum, { counts }) => sum + counts[name], 0);
  row(name, total);
}
row("median recovery", inSeconds(ranked[ranked.length >> 1].recovery.time));
row("slowest recovery", `${inSeconds(ranked[0].recovery.time)} (${ranked[0].recovery.part}, seed ${ranked[0].seed})`);
process.exitCode = failed.length > 0 ? 1 : 0;
