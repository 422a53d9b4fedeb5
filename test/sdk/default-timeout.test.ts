import { router } from "factline";
import { expect, onTestFinished, test, vi } from "vitest";
import { counter, gate, memoryApp, Touch } from "./apps.js";

// Fake timers catch every timer of the process, a server's polls too, so this test has a file to itself.
test("a dispatch's timeout is 5 s by default, and may be infinite", async () => {
  const { opened, open } = gate();
  const app = await memoryApp({
    router: router().route(counter().handle(Touch, () => opened)),
    defaults: { timeout: undefined },
  });
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => vi.useRealTimers());
  const ends = [];
  const both = [{}, { timeout: Infinity }].map(async (options, id) => {
    ends.push((await app.tryDispatch(Touch({ id: `${id}` }), options)).reason ?? "ok");
  });
  await vi.advanceTimersByTimeAsync(4999);
  expect(ends).toEqual([]);
  await vi.advanceTimersByTimeAsync(1e10);
  expect(ends).toEqual(["timeout"]);
  open();
  await Promise.all(both);
  expect(ends).toEqual(["timeout", "ok"]);
  vi.useRealTimers();
});
