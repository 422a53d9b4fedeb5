export type TokenRole = "read" | "write" | "admin";

export interface NewToken {
  /** A UUID. */
  id: string;
  name: string;
  role: TokenRole;
  /** Empty: all. */
  namespaces: readonly string[];
  /** Of the secret, after the name of its algorithm: `sha256:…`. */
  hash: string;
}

export interface StoredToken extends NewToken {
  createdAt: number;
}

export interface AdminStorage {
  /** Resolves when the storage answers. */
  ping(): Promise<void>;
  /** Namespaces that hold events and sort after `after`, in byte order. */
  namespaces(after: string, limit: number): Promise<string[]>;
  /** Stores the token unless there are `most` already. Racing calls take turns. */
  addToken(token: NewToken, most: number): Promise<StoredToken | undefined>;
  /** False when there was none. */
  removeToken(id: string): Promise<boolean>;
  /** Every token, and a stamp that differs whenever they do. Gives nothing while the stamp is still `known`. */
  tokens(known: string | undefined): Promise<{ stamp: string; tokens: StoredToken[] } | undefined>;
}
