// `npm start`. The server runs in this process, so that the signals which npm passes on reach it.
import { makeReady } from "./ready.mjs";

await makeReady();
process.argv.splice(2, 0, "serve");
await import("../dist/server/cli/main.js");
