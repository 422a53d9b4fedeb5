import { expect, test } from "vitest";
import { runEpisode } from "./episode.js";
import { FAULT_KINDS, planFaults } from "./faults.js";

// An odd seed has three servers, and an even one two. These end with silent links, the slowest to recover from.
test.each([14, 15])("every promise holds through every kind of fault (seed %i)", { timeout: 240_000 }, async (seed) => {
  const { flaws, faults, folder } = await runEpisode(seed);
  expect(flaws.slice(0, 20), `See ${folder}. Replay: npm run faults -- --seed ${seed} --seconds 0`).toEqual([]);
  expect(new Set(faults)).toEqual(new Set(FAULT_KINDS));
});

test("the seed alone decides the faults", () => {
  expect(planFaults(7)).toEqual(planFaults(7));
  expect(planFaults(7)).not.toEqual(planFaults(8));
});
