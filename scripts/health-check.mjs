// The image's health check: exits 0 when the server that this environment describes is ready.
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { connect } from "node:net";

const { env } = process;
const listensOn = env.FACTLINE_HOST || "0.0.0.0";
const host = { "0.0.0.0": "127.0.0.1", "::": "::1" }[listensOn] ?? listensOn;
const port = Number(env.FACTLINE_HTTP_PORT || 7576);

function finish(healthy, finding) {
  console.log(finding);
  process.exit(healthy ? 0 : 1);
}

function probe() {
  // Mutual TLS lets no request in without a certificate, so an open port is all that can be seen.
  if (env.FACTLINE_TLS_CLIENT_CA && !env.FACTLINE_CLIENT_TLS_CERT) {
    return connect(port, host, () => finish(true, "The port is open."));
  }
  const [cert, key] = [env.FACTLINE_CLIENT_TLS_CERT, env.FACTLINE_CLIENT_TLS_KEY].map((path) =>
    path ? readFileSync(path) : undefined,
  );
  // The server's certificate is for its public name, and this request carries nothing secret.
  const options = { host, port, path: "/readyz", cert, key, rejectUnauthorized: false };
  return (env.FACTLINE_TLS_CERT ? https : http).get(options, ({ statusCode }) =>
    finish(statusCode === 200, `/readyz answered ${statusCode}.`),
  );
}

probe().on("error", (error) => finish(false, error.message));
setTimeout(finish, 4000, false, "The server did not answer in time.");
