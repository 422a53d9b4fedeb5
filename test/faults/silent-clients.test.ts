import { connect } from "factline";
import { expect, onTestFinished, test } from "vitest";
import { spawnServer } from "../support/processes.js";
import { RECOVERY_LIMIT } from "./checker/recovery.js";
import { startProxy } from "./system/proxy.js";

/** A server with one event, delivered to a consumer whose link has then gone silent. */
async function strandDelivery() {
  const server = await spawnServer(["--memory"]);
  const proxy = await startProxy(Number(server.address.split(":").at(-1)));
  const store = connect(`127.0.0.1:${proxy.port}`);
  onTestFinished(() => proxy.close().then(() => store.close()));
  await store.append("s", [{ type: "Happened" }]);
  const deliveries = store.subscribe("work")[Symbol.asyncIterator]();
  await deliveries.next();
  proxy.set("silent");
  proxy.set("open");
  return { server, deliveries };
}

test("a delivery behind a silent link comes again without waiting for its ack timeout", async () => {
  const { deliveries } = await strandDelivery();
  let position: number | undefined;
  void deliveries.next().then(({ value }) => {
    position = value?.event.position;
  });
  await expect.poll(() => position, { timeout: RECOVERY_LIMIT }).toBe(1);
});

test("a silent client does not keep a stopped server's process alive", async () => {
  const { server } = await strandDelivery();
  server.child.kill("SIGTERM");
  await expect.poll(() => server.child.exitCode, { timeout: RECOVERY_LIMIT }).toBe(0);
});
