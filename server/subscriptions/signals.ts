import type { Notice } from "../storage/notices.js";

/** `changed`: the stored subscription has a new revision. `awaited`: someone waits for its progress to be stored. */
export type Signal = "changed" | "awaited";

export function toNotice(signal: Signal, namespace: string, name: string, revision?: number): Notice {
  return { topic: "subscriptions", namespace, subject: `${signal}:${name}`, value: revision };
}

export function fromNotice({ subject = "" }: Notice): { signal: string; name: string } {
  const colon = subject.indexOf(":");
  return { signal: subject.slice(0, colon), name: subject.slice(colon + 1) };
}

/** One text for a subscription, to look it up by. */
export function addressOf(namespace: string, name: string): string {
  return `${namespace}\0${name}`;
}
