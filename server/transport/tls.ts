import { X509Certificate } from "node:crypto";
import { createSecureContext, type TlsOptions } from "node:tls";
import type { ServerTlsOptions } from "../options.js";
import { StartError } from "../start-error.js";

export interface PemOptions extends TlsOptions {
  cert: Buffer;
  key: Buffer;
  ca: Buffer | undefined;
}

export function toNodeTls({ cert, key, clientCa }: ServerTlsOptions): PemOptions {
  const ca = clientCa === undefined ? undefined : Buffer.from(clientCa);
  return { cert: Buffer.from(cert), key: Buffer.from(key), ca, requestCert: !!ca, rejectUnauthorized: !!ca };
}

/** Node would start with some of these faults, and then fail every handshake without a word. */
export function checkTls(tls: ServerTlsOptions): void {
  if (!tls.cert?.length || !tls.key?.length) throw new StartError("TLS needs both a certificate and its key.");
  const { cert, key, ca } = toNodeTls(tls);
  attempt("The TLS certificate is not a certificate in PEM", () => new X509Certificate(cert.toString()));
  attempt("The TLS key is not that certificate's unencrypted key in PEM", () => createSecureContext({ cert, key }));
  if (ca) attempt("The TLS client authority is not a certificate in PEM", () => new X509Certificate(ca.toString()));
}

function attempt(complaint: string, parse: () => unknown): void {
  try {
    parse();
  } catch (error) {
    throw new StartError(`${complaint} (${(error as { code?: string }).code}).`);
  }
}
