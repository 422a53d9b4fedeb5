export interface BackoffOptions {
  /** The longest wait after the first failure, in milliseconds. Default: 50. */
  first?: number;
  /** The longest wait of all. Default: 1,000. */
  most?: number;
  /** The source of jitter. Default: `Math.random`. */
  random?: () => number;
}

/** How long to wait after failure number `attempt` (from 1). Jitter keeps rivals from retrying in step. */
export function backoff(
  attempt: number,
  { first = 50, most = 1000, random = Math.random }: BackoffOptions = {},
): number {
  const ceiling = Math.min(most, first * 2 ** (attempt - 1));
  return ceiling * (0.5 + random() / 2);
}
