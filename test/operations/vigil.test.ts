import { availableParallelism } from "node:os";
import { setImmediate } from "node:timers/promises";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Vigil } from "../../server/events/vigil.js";

/** A vigil on a clock that only the test moves. */
function rig() {
  vi.useFakeTimers({ toFake: ["performance"] });
  onTestFinished(() => void vi.useRealTimers());
  const vigil = new Vigil();
  let turns = 0;
  return {
    keep: (alone = () => true) => vigil.keep(() => ++turns > 0 && alone()),
    async isTurning() {
      await setImmediate();
      const before = turns;
      await setImmediate();
      return turns > before;
    },
  };
}

describe.runIf(availableParallelism() > 1)("a server that stays awake for a lone writer", () => {
  test("stops when the commit is done, when another writer comes, and after a millisecond", async () => {
    const { keep, isTurning } = rig();
    let alone = true;
    for (const stop of [(end) => end(), () => vi.advanceTimersByTime(1), () => (alone = false)]) {
      const end = keep(() => alone);
      expect(await isTurning()).toBe(true);
      stop(end);
      expect(await isTurning()).toBe(false);
      end();
    }
  });

  test("bears a slow commit now and then, but rests for a second when they keep coming", () => {
    const { keep } = rig();
    const commit = (millis) => {
      const end = keep();
      vi.advanceTimersByTime(millis);
      end?.();
      return end !== undefined;
    };
    const mostlyQuick = Array.from({ length: 200 }, (_, n) => commit(n % 20 === 0 ? 10 : 0));
    expect(mostlyQuick).not.toContain(false);
    expect([6, 6, 6, 6, 999, 1, 0].map(commit)).toEqual([true, true, true, true, false, false, true]);
  });
});
