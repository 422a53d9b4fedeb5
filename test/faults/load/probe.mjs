// Loaded into a server under test. It answers each message from the test with what the process holds.
import { readdirSync } from "node:fs";
import { setImmediate } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

setFlagsFromString("--expose-gc");
const collect = runInNewContext("gc");

process.on("message", async () => {
  // Buffers are freed a turn after the collection that finds them dead.
  collect();
  await setImmediate();
  collect();
  const { heapUsed, external } = process.memoryUsage();
  process.send({
    live: heapUsed + external,
    descriptors: readdirSync("/dev/fd").length,
    timers: process.getActiveResourcesInfo().filter((kind) => kind === "Timeout").length,
  });
});
process.on("disconnect", () => process.exit(1));
