import { X509Certificate } from "node:crypto";
import { createSecureContext, type SecureContext } from "node:tls";
import { invalidField } from "../errors/fields.js";
import { checkOptions } from "../errors/options.js";

/** Certificates and keys are PEM. */
export interface TlsOptions {
  /** The authority that signed the server's certificate. Default: those that Node trusts. */
  ca?: string | Uint8Array;
  /** The client's own certificate, for mutual TLS. */
  cert?: string | Uint8Array;
  /** The private key of `cert`. */
  key?: string | Uint8Array;
}

/** Node would accept some faults in these, and then fail every handshake. */
export function toSecureContext(tls: TlsOptions): SecureContext {
  checkOptions("tls", tls, { ca: 1, cert: 1, key: 1 });
  const [ca, cert, key] = [tls.ca, tls.cert, tls.key].map((pem) => (pem === undefined ? pem : Buffer.from(pem)));
  if (cert && !key?.length) throw invalidField("tls.key", "is needed with a certificate");
  if (key && !cert) throw invalidField("tls.cert", "is needed with a key");
  if (ca) parse("tls.ca", "a certificate", () => new X509Certificate(ca.toString()));
  if (cert) parse("tls.cert", "a certificate", () => new X509Certificate(cert.toString()));
  return parse("tls.key", "the certificate's unencrypted key", () => createSecureContext({ ca, cert, key }));
}

function parse<T>(field: string, what: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw invalidField(field, `must be the text of ${what} in PEM (${(error as { code?: string }).code})`);
  }
}
