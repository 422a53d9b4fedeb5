import { type ChannelCredentials, Client, connectivityState } from "@grpc/grpc-js";
import { FactlineError } from "../errors/factline-error.js";

/** A frozen server accepts a connection and says nothing, and grpc-js would wait for it for ever. */
const HANDSHAKE_TIMEOUT = 3000;

const CLIENT_OPTIONS = {
  // A silent link is noticed within these two.
  "grpc.keepalive_time_ms": 2000,
  "grpc.keepalive_timeout_ms": 4000,
  // A new client then connects at once, where a shared subchannel would still be backing off.
  "grpc.use_local_subchannel_pool": 1,
  // Repeats are decided above this layer.
  "grpc.enable_retries": 0,
  "grpc.enable_channelz": 0,
  "grpc.service_config_disable_resolution": 1,
  "grpc-node.flow_control_window": 4 * 1024 * 1024,
};

/** Keeps one connection, to the first of the addresses that answers, and moves on when it fails. */
export class Endpoints {
  readonly #addresses: readonly string[];
  readonly #credentials: ChannelCredentials;
  #index = 0;
  #client: Client | undefined;
  #connecting: Promise<Client> | undefined;
  #closed = false;

  constructor(addresses: readonly string[], credentials: ChannelCredentials) {
    this.#addresses = addresses;
    this.#credentials = credentials;
  }

  ready(): Client | Promise<Client> {
    if (this.#connecting) return this.#connecting;
    if (this.#client && stateOf(this.#client) === connectivityState.READY) return this.#client;
    if (this.#client) this.#moveOn();
    this.#connecting = this.#connect().finally(() => {
      this.#connecting = undefined;
    });
    return this.#connecting;
  }

  /** Leaves a server that answers but cannot serve. Calls that are open on it go on. */
  avoid(client: Client): void {
    if (client === this.#client && !this.#connecting && this.#addresses.length > 1) this.#moveOn();
  }

  close(): void {
    this.#closed = true;
    this.#moveOn();
  }

  #moveOn(): void {
    this.#client?.close();
    this.#client = undefined;
    this.#index = (this.#index + 1) % this.#addresses.length;
  }

  async #connect(): Promise<Client> {
    for (let left = this.#addresses.length; left > 0 && !this.#closed; left--) {
      const client = new Client(this.#addresses[this.#index] as string, this.#credentials, CLIENT_OPTIONS);
      this.#client = client;
      if (await becomesReady(client)) return client;
      this.#moveOn();
    }
    const message = `No Factline server answers at ${this.#addresses.join(" or ")}. Start one, or check the address and TLS.`;
    throw new FactlineError("UNAVAILABLE", message);
  }
}

function stateOf(client: Client, connect: boolean = false): connectivityState {
  return client.getChannel().getConnectivityState(connect);
}

async function becomesReady(client: Client): Promise<boolean> {
  const deadline = Date.now() + HANDSHAKE_TIMEOUT;
  for (let state = stateOf(client, true); state !== connectivityState.READY; state = stateOf(client, true)) {
    if (state === connectivityState.TRANSIENT_FAILURE || state === connectivityState.SHUTDOWN) return false;
    const late = await new Promise((resolve) => client.getChannel().watchConnectivityState(state, deadline, resolve));
    if (late) return false;
  }
  return true;
}
