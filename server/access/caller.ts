import { FactlineError } from "../../sdk/errors/factline-error.js";
import { quote } from "../../sdk/errors/fields.js";
import type { TokenRole } from "../storage/admin-storage.js";

/** Whoever makes a call, and what they may do. */
export interface Caller {
  /** Empty unless the caller holds a stored token. */
  readonly id: string;
  readonly role: TokenRole | "none";
  /** Empty: all. */
  readonly namespaces: readonly string[];
}

/** A caller of an RPC that needs no token. */
export const stranger: Caller = { id: "", role: "none", namespaces: [] };
/** A caller of an open server. */
export const guest: Caller = { id: "", role: "admin", namespaces: [] };
/** The holder of the token that the server was started with. */
export const operator: Caller = { id: "", role: "admin", namespaces: [] };

const RANKS: Record<Caller["role"], number> = { none: 0, read: 1, write: 2, admin: 3 };

export function requireRole(caller: Caller, role: Caller["role"]): void {
  if (RANKS[caller.role] >= RANKS[role]) return;
  throw new FactlineError("NOT_ALLOWED", `This call needs a token with the role ${role}; yours has ${caller.role}.`);
}

export function requireNamespace({ namespaces }: Caller, namespace: string): void {
  if (namespaces.length === 0 || namespaces.includes(namespace)) return;
  const message = `Your token may not use the namespace ${quote(namespace)}. Choose one of its own, or another token.`;
  throw new FactlineError("NOT_ALLOWED", message);
}

/** Whether the caller may use all of `namespaces`, where an empty list means every one there is. */
export function reaches(caller: Caller, namespaces: readonly string[]): boolean {
  if (caller.namespaces.length === 0) return true;
  return namespaces.length > 0 && namespaces.every((namespace) => caller.namespaces.includes(namespace));
}
