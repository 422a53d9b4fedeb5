import { FactlineError } from "../errors/factline-error.js";
import type { Address } from "./server-session.js";

export interface Refusal extends Address {
  /** A code of Node's, or a few words. Nothing when the server just hung up. */
  loss: string | undefined;
}

const ADVICE: readonly (readonly [loss: RegExp, advice: string])[] = [
  [/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/, "The port does not speak TLS; connect without it."],
  [/CERTIFICATE_REQUIRED/, "The server wants a client certificate."],
  [/SELF_SIGNED|UNABLE_TO_(VERIFY|GET_ISSUER)/, "Its certificate is not trusted. Give its authority as the TLS ca."],
  [/ALTNAME/, "Its certificate is for another name."],
];

/** The error for when every address was tried in vain. */
export function unreachable(refusals: readonly Refusal[], secure: boolean): FactlineError {
  const tried = refusals.map(({ host, port, loss = "connection closed" }) => `${host}:${port} (${loss})`);
  const advice = refusals.map(({ loss }) => adviceFor(loss, secure)).find(Boolean);
  const message = `No Factline server answers at ${tried.join(" or ")}. ${advice ?? "Start one, or check the address."}`;
  return new FactlineError("UNAVAILABLE", message);
}

function adviceFor(loss: string | undefined, secure: boolean): string | undefined {
  if (loss !== undefined && loss !== "ECONNRESET") return ADVICE.find(([pattern]) => pattern.test(loss))?.[1];
  return secure ? "If it is up, it may refuse the client's certificate." : "If it is up, it may want TLS.";
}
