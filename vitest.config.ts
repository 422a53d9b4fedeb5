import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";
import { BaseSequencer, type TestSpecification } from "vitest/node";

const source = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

// `npm test` runs the project "core", which needs nothing but Node. The others need Debian packages or minutes.
const OTHERS = ["interop", "package", "console", "faults"];

/** These take longest. Started last, they would leave the other worker idle. */
const SLOW = /\/(episodes|install|simulation|servers|examples|limits)\.test\.ts$/;

class SlowFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const rank = ({ moduleId }: TestSpecification): number => (SLOW.test(moduleId) ? 0 : 1);
    return (await super.sort(files)).toSorted((a, b) => rank(a) - rank(b));
  }
}

export default defineConfig({
  resolve: {
    alias: [
      { find: /^factline$/, replacement: source("sdk/index.ts") },
      { find: /^factline\/testing$/, replacement: source("sdk/testing/index.ts") },
      { find: /^factline\/proto$/, replacement: source("sdk/proto.ts") },
      { find: /^factline\/server$/, replacement: source("server/index.ts") },
    ],
  },
  test: {
    testTimeout: 90_000,
    hookTimeout: 90_000,
    maxWorkers: 2,
    sequence: { sequencer: SlowFirst },
    expect: { poll: { timeout: 30_000, interval: 20 } },
    projects: [
      {
        extends: true,
        test: {
          name: "core",
          include: ["test/**/*.test.ts"],
          exclude: OTHERS.map((name) => `test/${name}/**`),
          globalSetup: "test/support/global-setup.ts",
        },
      },
      ...OTHERS.map((name) => ({
        extends: true as const,
        test: { name, include: [`test/${name}/**/*.test.ts`], globalSetup: "test/support/global-setup.ts" },
      })),
    ],
  },
});
