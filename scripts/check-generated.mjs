// Fails when sdk/gen is not what `npm run generate` would write. It changes nothing.
import { execFileSync, spawnSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

const folder = mkdtempSync(join(tmpdir(), "factline-gen-"));
try {
  execFileSync("buf", ["generate", "--output", folder], { stdio: "inherit" });
  if (spawnSync("diff", ["-ru", "sdk/gen", join(folder, "sdk/gen")], { stdio: "inherit" }).status !== 0) {
    console.error("sdk/gen is stale. Run `npm run generate` and commit the result.");
    process.exitCode = 1;
  }
} finally {
  rmSync(folder, { recursive: true });
}
