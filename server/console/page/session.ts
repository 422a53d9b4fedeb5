import { useEffect, useMemo, useRef, useState } from "preact/hooks";
import type { GetCallerResponse } from "../../../sdk/gen/factline/v1/admin_pb.js";
import { adminFor, messageOf, reasonOf } from "./api.js";
import { useQuery } from "./query.js";

export interface Session {
  token: string;
  /** Unset until the server has accepted the caller. */
  known: { caller: GetCallerResponse; namespaces: string[] } | undefined;
  needsToken: boolean;
  /** True when the last token was refused. */
  refused: boolean;
  /** Why the server cannot be used at the moment. */
  trouble: string | undefined;
  setToken(token: string): void;
}

const TOKEN_KEY = "factline.token";

/** Keeps asking who the caller is, which is also how a lost connection or a revoked token is noticed. */
export function useSession(): Session {
  const [token, keepToken] = useState(() => sessionStorage.getItem(TOKEN_KEY) ?? "");
  const [refused, setRefused] = useState(false);
  const admin = useMemo(() => adminFor(token), [token]);
  const { data, error } = useQuery(
    async (signal) => {
      const options = { signal, timeoutMs: 8000 };
      const caller = await admin.getCaller({}, options);
      const { namespaces } = await admin.listNamespaces({}, options);
      return { caller, namespaces: [...new Set([...namespaces, ...caller.namespaces])] };
    },
    [admin],
    2000,
  );
  const badToken = reasonOf(error) === "BAD_TOKEN";
  // The form stays up while a token is being tried.
  const needsToken = useRef(false);
  if (badToken || data) needsToken.current = badToken;

  function setToken(next: string): void {
    if (next) sessionStorage.setItem(TOKEN_KEY, next);
    else sessionStorage.removeItem(TOKEN_KEY);
    keepToken(next);
    setRefused(false);
  }

  useEffect(() => {
    if (!badToken || !token) return;
    // A server without tokens refuses every token, so try with none before asking for another.
    setToken("");
    setRefused(true);
  }, [badToken, token]);

  return {
    token,
    known: badToken ? undefined : data,
    needsToken: needsToken.current,
    refused,
    trouble: error && !badToken ? messageOf(error) : undefined,
    setToken,
  };
}
