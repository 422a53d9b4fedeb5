export type SubscriptionStorage = Record<never, never>;
