import type { Logger } from "pino";

export interface ServerTlsOptions {
  /** The server's certificate chain, in PEM. */
  cert: string | Uint8Array;
  /** Its private key, in PEM. */
  key: string | Uint8Array;
  /** Ask every client for a certificate that this authority has signed. Default: ask for none. */
  clientCa?: string | Uint8Array;
}

export interface ServerOptions {
  /** The Postgres to keep the data in. Default: an embedded one in `dataDir`. */
  databaseUrl?: string;
  /** The Postgres schema that holds all of the store's objects. Default: `factline`. */
  schema?: string;
  /** The folder of the embedded Postgres. Default: `.factline`. */
  dataDir?: string;
  /** Keep everything in memory, and nothing after `close()`. Default: false. */
  memory?: boolean;
  /** The address to listen on. Default: `127.0.0.1`. */
  host?: string;
  /** The gRPC port; 0 picks a free one. Default: 7575. */
  port?: number;
  /** The HTTP port; 0 picks a free one. Default: 7576. */
  httpPort?: number;
  /** An admin token that this server accepts besides the stored ones. Default: none. */
  token?: string;
  /** Stay open on an address other than loopback while there are no tokens. Default: false. */
  insecure?: boolean;
  /** Serve both ports over TLS. Default: no TLS. */
  tls?: ServerTlsOptions;
  /** The most calls open at once, streams included. More are refused as `OVERLOADED`. Default: 10,000. */
  maxCalls?: number;
  /** The most bytes of requests that open calls hold together. More are refused likewise. Default: 256 MiB. */
  maxRequestBytes?: number;
  /** Where the server logs. Default: nowhere. */
  logger?: Logger;
}

export interface Server {
  /** Where gRPC listens, as `host:port`. Pass it to `connect`. */
  address: string;
  /** Where HTTP listens, as a URL. */
  httpUrl: string;
  /** The admin token that this start made, if it had to. It cannot be read again. */
  createdToken?: string;
  /** Finishes the appends in flight, stores checkpoints, and releases everything. */
  close(): Promise<void>;
}
