// One app of the system under test. It runs every load until a line arrives on its standard input.
import { setTimeout as sleep } from "node:timers/promises";
import { connect, createApp } from "factline";
import postgres from "postgres";
import { openHistory } from "../history.js";
import { seeded } from "../random.js";
import { defineBank } from "./bank.js";
import { defineLoads } from "./loads.js";

/** The longest pause between two steps. The load must leave two cores room to catch up after a fault. */
const PAUSES = { transfer: 400, timer: 200 };

const { seed, who, folder, order, readModelUrl } = JSON.parse(process.argv[2]);
const history = openHistory(folder, who);
const random = seeded(`${seed} ${who}`);
const store = connect(order);
const impatient = connect(order, { retryFor: 0 });
const sql = postgres(readModelUrl, { max: 2, connection: { search_path: "public" }, onnotice() {} });

let finishing = false;
process.stdin.on("end", () => process.exit(1));
process.stdin.on("data", () => {
  finishing = true;
});

async function consume() {
  const options = { filter: { streamPrefixes: ["load-"] }, maxAttempts: 100 };
  for await (const delivery of store.subscribe("audit", options)) {
    const fails = random.chance(0.03);
    history.record({ is: fails ? "failed" : "handled", subscription: "audit", position: delivery.event.position });
    if (fails) delivery.nack({ delay: random.pick([0, 50]), error: "A failure on purpose" });
    else delivery.ack();
  }
}

async function watch(after) {
  history.record({ is: "watching", after });
  for await (const { position, id } of store.watch({ after })) history.record({ is: "saw", position, id });
}

/** Ends with a few steps that began after the last fault and succeeded. */
async function repeat([name, step]) {
  for (let left = 3; left > 0; await sleep(random.between(0, PAUSES[name] ?? 120))) {
    const counts = finishing;
    if ((await step()) && counts) left--;
  }
}

await createApp({ store, ...defineBank({ sql, history, random }) }).start();
const [head] = await store.readAll({ backward: true, limit: 1 }).toArray();
// A rejection of either ends the process, which fails the episode.
void consume();
void watch(Math.max(0, (head?.position ?? 0) - 200));
console.log("started");
await Promise.all(Object.entries(defineLoads({ store, impatient, history, random })).map(repeat));
console.log("finished");
