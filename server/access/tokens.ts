import { FactlineError } from "../../sdk/errors/factline-error.js";
import { invalidField, limitExceeded } from "../../sdk/errors/fields.js";
import { checkNamespace } from "../../sdk/wire/namespace.js";
import { uuid7 } from "../../sdk/wire/uuid.js";
import type { Context } from "../context.js";
import { fromPageToken, toPageToken } from "../events/page-token.js";
import { pageSize } from "../events/reads.js";
import { checkText } from "../events/rules.js";
import type { NewToken, StoredToken } from "../storage/admin-storage.js";
import { type Caller, reaches } from "./caller.js";
import type { Keyring } from "./keyring.js";
import { hashSecret, newSecret } from "./secret.js";

/** Every server keeps all tokens in memory. */
const MOST_TOKENS = 10_000;
const MOST_NAMESPACES = 100;
const PAGE_BYTES = 1024 * 1024;

export type TokenRequest = Pick<NewToken, "name" | "role" | "namespaces">;

export interface CreatedToken {
  token: StoredToken;
  secret: string;
}

/** Makes, lists and revokes tokens. An admin deals only in tokens that reach no further than its own. */
export class Tokens {
  readonly #context: Context;
  readonly #keyring: Keyring;

  constructor(context: Context, keyring: Keyring) {
    this.#context = context;
    this.#keyring = keyring;
  }

  async create(caller: Caller, { name, role, namespaces }: TokenRequest): Promise<CreatedToken> {
    checkText("name", name);
    if (namespaces.length > MOST_NAMESPACES) {
      throw limitExceeded("namespaces", namespaces.length, MOST_NAMESPACES, "names");
    }
    for (const [index, namespace] of namespaces.entries()) checkNamespace(namespace, `namespaces[${index}]`);
    if (!reaches(caller, namespaces)) {
      const message = "A new token may not reach further than yours. Limit it to namespaces that your token may use.";
      throw new FactlineError("NOT_ALLOWED", message);
    }
    const created = await this.#add({ name, role, namespaces: [...new Set(namespaces)].sort() }, MOST_TOKENS, caller);
    if (created) return created;
    const message = `The store has ${MOST_TOKENS} tokens, which is the limit. Revoke some.`;
    throw new FactlineError("LIMIT_EXCEEDED", message, { field: "tokens", limit: MOST_TOKENS });
  }

  /** Of servers that race to make the first token, one gets its secret. */
  async createFirst(): Promise<string | undefined> {
    return (await this.#add({ name: "first start", role: "admin", namespaces: [] }, 1))?.secret;
  }

  async list(caller: Caller, pageToken: string, size: number): Promise<{ tokens: StoredToken[]; next: string }> {
    const [time, id] = fromPageToken(pageToken, "number", "string") ?? [0, ""];
    await this.#keyring.refresh();
    const left = [...this.#keyring.tokens.values()]
      .filter((token) => reaches(caller, token.namespaces) && byAge(token, { createdAt: time, id }) > 0)
      .sort(byAge);
    let bytes = 0;
    const tokens = left.slice(0, pageSize(size)).filter(({ name, namespaces }) => {
      bytes += 64 + Buffer.byteLength(name) + namespaces.join("   ").length;
      return bytes <= PAGE_BYTES;
    });
    const last = tokens.length < left.length ? tokens.at(-1) : undefined;
    return { tokens, next: last ? toPageToken(last.createdAt, last.id) : "" };
  }

  async revoke(caller: Caller, id: string): Promise<boolean> {
    // The text is not repeated in the error: it may be the secret, given by mistake.
    if (!/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i.test(id)) throw invalidField("id", "must be a token's id, a UUID");
    await this.#keyring.refresh();
    const token = this.#keyring.tokens.get(id.toLowerCase());
    if (!token || !reaches(caller, token.namespaces)) return false;
    const revoked = await this.#context.storage.admin.removeToken(token.id);
    if (revoked) this.#context.logger.info({ tokenId: token.id, by: caller.id || undefined }, "token revoked");
    await this.#announce();
    return revoked;
  }

  async #add(request: TokenRequest, most: number, caller?: Caller): Promise<CreatedToken | undefined> {
    const { storage, logger } = this.#context;
    const secret = newSecret();
    const token = await storage.admin.addToken({ ...request, id: uuid7(), hash: hashSecret(secret) }, most);
    if (token) logger.info({ tokenId: token.id, role: token.role, by: caller?.id || undefined }, "token created");
    // The secret must reach its owner even if the storage fails now. The next poll loads the token then.
    await this.#announce().catch(() => {});
    return token && { token, secret };
  }

  /** The change holds on this server before its caller hears of it, and on the others a moment later. */
  #announce(): Promise<void> {
    this.#context.storage.notices.send({ topic: "tokens", namespace: "" });
    return this.#keyring.refresh();
  }
}

type Aged = Pick<StoredToken, "createdAt" | "id">;

function byAge(a: Aged, b: Aged): number {
  return a.createdAt - b.createdAt || Number(a.id > b.id) - Number(a.id < b.id);
}
