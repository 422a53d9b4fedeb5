import { expect, test } from "vitest";
import { sample, type } from "../support/samples.js";
import { FAULT_KINDS, planFaults } from "./faults.js";

// An odd seed has three servers, and an even one two. These end with silent links, the slowest to recover from.
test.each([14, 15])("every promise holds through every kind of fault (seed %i)", { timeout: 240_000 }, async (seed) => {
  const command = sample("docs/guarantees.md", "npm run faults", { "1 --seconds 600": `${seed} --seconds 0` });
  const report = await type(command, { cwd: new URL("../../", import.meta.url) });
  expect(report).toContain(`seed ${seed}: passed`);
  for (const kind of FAULT_KINDS) expect(report).toMatch(new RegExp(`^  ${kind} *[1-9]`, "m"));
});

test("the seed alone decides the faults", () => {
  expect(planFaults(7)).toEqual(planFaults(7));
  expect(planFaults(7)).not.toEqual(planFaults(8));
});
