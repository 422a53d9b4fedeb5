// Compiles the package into dist/ and copies the files that the compiler does not handle.
import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, existsSync, rmSync } from "node:fs";

rmSync("dist", { recursive: true, force: true });
execFileSync(process.execPath, ["node_modules/typescript/bin/tsc"], { stdio: "inherit" });
cpSync("server/storage/postgres/migrations", "dist/server/storage/postgres/migrations", { recursive: true });
if (existsSync("dist/server/cli/main.js")) chmodSync("dist/server/cli/main.js", 0o755);
if (existsSync("scripts/build-console.mjs")) await import("./build-console.mjs");
