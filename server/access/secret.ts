import { hash, randomBytes } from "node:crypto";

/** The prefix lets a scanner find a leaked secret. */
export function newSecret(): string {
  return `flt_${randomBytes(32).toString("base64url")}`;
}

/** Whether `newSecret` could have made it. Nothing else is worth a look in the storage. */
export function couldBeStored(secret: string): boolean {
  return /^flt_[\w-]{43}$/.test(secret);
}

/** 256 random bits cannot be guessed, so a fast hash with no salt protects them as well as a slow one would. */
export function hashSecret(secret: string): string {
  return `sha256:${hash("sha256", secret)}`;
}
