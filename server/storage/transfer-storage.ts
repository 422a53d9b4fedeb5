export type TransferStorage = Record<never, never>;
