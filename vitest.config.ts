import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const source = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

// `npm test` runs the project "core", which needs nothing but Node. The others need Debian packages or minutes.
const OTHERS = ["interop", "package", "console", "faults"];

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
