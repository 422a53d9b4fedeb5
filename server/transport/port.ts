import type { ServerTlsOptions } from "../options.js";
import type { Route } from "./route.js";
import type { CallSettings } from "./serve-call.js";

export interface PortOptions extends CallSettings {
  host: string;
  port: number;
  tls: ServerTlsOptions | undefined;
  routes: readonly Route[];
}

export interface Port {
  /** `host:port`, with the port that was bound. */
  address: string;
  close(): Promise<void>;
}
