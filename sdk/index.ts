export type {
  AppendManyOptions,
  AppendManyResult,
  AppendOptions,
  AppendResult,
  Condition,
  Expectation,
  StreamAppend,
} from "./client/append.js";
export { type ConnectOptions, connect } from "./client/connect.js";
export type { CallOptions } from "./client/connection.js";
export type { Consumer, Delivery, NackOptions, PartitionBy, SubscribeOptions } from "./client/consumer-types.js";
export type { Filter, NewEvent, RecordedEvent } from "./client/events.js";
export type { TlsOptions } from "./client/grpc-channel.js";
export type { Listing } from "./client/listing.js";
export type { EventRead, NamespaceRead, ReadAllOptions, ReadOptions, Watch, WatchOptions } from "./client/reads.js";
export type { Missed, NewSchedule, PendingSchedule, ScheduleKey, When } from "./client/schedule-messages.js";
export type { NewSnapshot, Snapshot } from "./client/snapshots.js";
export type { Store } from "./client/store.js";
export type { StreamInfo } from "./client/streams.js";
export type { ParkedKey, SubscriptionInfo } from "./client/subscriptions.js";
export { type ErrorDetails, FactlineError, type Reason } from "./errors/factline-error.js";
export type { Span } from "./time/span.js";
