const KIB = 1024;
const MIB = 1024 * KIB;

/** The protocol's limits. Sizes are bytes of UTF-8. */
export const LIMITS = {
  name: 512,
  metadata: 64 * KIB,
  tags: 32,
  eventData: MIB,
  snapshotData: 3 * MIB,
  request: 16 * MIB,
  requestEvents: 50_000,
  /** An append's result repeats its stream names, and must fit a reply. Each name counts 32 bytes more. */
  requestStreamNames: 3 * MIB,
  /** Each value in a list of filters may cost an index scan. */
  filterValues: 1000,
  filterBytes: 256 * KIB,
  /** The most items in one page of a read or a listing. */
  page: 1000,
  /** The most UTF-16 units kept of the text of a delivery's failure. */
  errorText: 2000,
} as const;
