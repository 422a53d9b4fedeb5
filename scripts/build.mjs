// Compiles the package into dist/ and copies the files that the compiler does not handle.
import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, rmSync, utimesSync, writeFileSync } from "node:fs";

const started = new Date();
rmSync("dist", { recursive: true, force: true });
execFileSync(process.execPath, ["node_modules/typescript/bin/tsc"], { stdio: "inherit" });
cpSync("server/storage/postgres/migrations", "dist/server/storage/postgres/migrations", { recursive: true });
chmodSync("dist/server/cli/main.js", 0o755);
await import("./build-console.mjs");

// ready.mjs builds again when a source is newer than this.
writeFileSync("dist/.built", "");
utimesSync("dist/.built", started, started);
