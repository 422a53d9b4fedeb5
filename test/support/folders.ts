import { mkdtempSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";

/** A new empty folder of mode 700. Make it before the processes that use it, so that it is removed after them. */
export function testFolder() {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), "factline-test-")));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 10 }));
  return folder;
}
