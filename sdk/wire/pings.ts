import type { Http2Session } from "node:http2";

/** In milliseconds. */
export const PING_INTERVAL = 2000;

export interface PingOptions {
  /** How long a ping may go unanswered, in milliseconds. */
  timeout: number;
  /** Whether the peer matters at the moment. Default: always. */
  needed?(): boolean;
  onSilence(): void;
}

/**
 * Pings the peer until the session closes, because TCP takes minutes to notice one that has frozen or vanished.
 * It counts its own turns and not the time, so a pause of this process is not held against the peer.
 */
export function pingPeer(session: Http2Session, { timeout, needed = () => true, onSilence }: PingOptions): void {
  let silentFor = 0;
  const timer = setInterval(() => {
    if (session.destroyed || !needed()) return;
    if (silentFor >= timeout) return onSilence();
    silentFor += PING_INTERVAL;
    session.ping((error) => {
      if (!error) silentFor = 0;
    });
  }, PING_INTERVAL).unref();
  session.once("close", () => clearInterval(timer));
}
