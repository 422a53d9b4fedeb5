import { type Client, ConnectError, createClient, type Transport } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-web";
import { createContext } from "preact";
import { useContext } from "preact/hooks";
import { AdminService, type Role } from "../../../sdk/gen/factline/v1/admin_pb.js";
import { EventService } from "../../../sdk/gen/factline/v1/events_pb.js";
import { ScheduleService } from "../../../sdk/gen/factline/v1/schedules_pb.js";
import { SubscriptionService } from "../../../sdk/gen/factline/v1/subscriptions_pb.js";
import { checkNamespace } from "../../../sdk/wire/namespace.js";

/** One namespace of the server, as one caller may use it. */
export interface Api {
  namespace: string;
  role: Role;
  events: Client<typeof EventService>;
  subscriptions: Client<typeof SubscriptionService>;
  schedules: Client<typeof ScheduleService>;
}

const TIMEOUT = 15_000;

function transportFor(token: string, namespace?: string): Transport {
  return createConnectTransport({
    // Relative to the page, so that a proxy may serve the port under a path.
    baseUrl: new URL(".", location.href).href,
    useBinaryFormat: true,
    defaultTimeoutMs: TIMEOUT,
    interceptors: [
      (next) => (request) => {
        if (token) request.header.set("authorization", `Bearer ${token}`);
        if (namespace !== undefined) request.header.set("factline-namespace", checkNamespace(namespace, "namespace"));
        return next(request);
      },
    ],
  });
}

export function adminFor(token: string): Client<typeof AdminService> {
  return createClient(AdminService, transportFor(token));
}

export function apiFor(token: string, namespace: string, role: Role): Api {
  const transport = transportFor(token, namespace);
  return {
    namespace,
    role,
    events: createClient(EventService, transport),
    subscriptions: createClient(SubscriptionService, transport),
    schedules: createClient(ScheduleService, transport),
  };
}

export const ApiContext = createContext<Api | undefined>(undefined);

export function useApi(): Api {
  return useContext(ApiContext) as Api;
}

export function reasonOf(error: unknown): string | undefined {
  return error instanceof ConnectError ? (error.metadata.get("factline-reason") ?? undefined) : undefined;
}

export function messageOf(error: unknown): string {
  const { rawMessage, cause } = ConnectError.from(error);
  // This is how `fetch` fails, in words that differ from one browser to the next.
  return cause instanceof TypeError ? "The server does not answer." : rawMessage;
}
