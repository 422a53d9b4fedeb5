export { type Aggregate, type AggregateOptions, aggregate } from "./aggregates/aggregate.js";
export { type Lifespan, type Stay, stateless } from "./aggregates/lifespan.js";
export type {
  Answer,
  CommandContext,
  Decider,
  Handler,
  Identity,
  Routed,
  SnapshotOptions,
} from "./aggregates/model.js";
export type { AsOf } from "./aggregates/replay.js";
export { type DecisionOptions, type Draft, decision, type UseCaseOptions, useCase } from "./aggregates/use-case.js";
export { createApp } from "./app/app.js";
export type { App, AppDefinition, AppOptions } from "./app/app-types.js";
export type {
  NewScheduledCommand,
  ScheduledFailure,
  ScheduleOptions,
  UpcomingCommand,
} from "./app/scheduled-commands.js";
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
export type { Listing } from "./client/listing.js";
export type { EventRead, NamespaceRead, ReadAllOptions, ReadOptions, Watch, WatchOptions } from "./client/reads.js";
export type { Missed, NewSchedule, PendingSchedule, ScheduleKey, When } from "./client/schedule-messages.js";
export type { Schedules } from "./client/schedules.js";
export type { NewSnapshot, Snapshot, Snapshots } from "./client/snapshots.js";
export type { Store } from "./client/store.js";
export type { StreamInfo, Streams } from "./client/streams.js";
export type { ParkedKey, SubscriptionInfo, Subscriptions } from "./client/subscriptions.js";
export type { TlsOptions } from "./client/tls.js";
export { type ErrorDetails, FactlineError, type Reason } from "./errors/factline-error.js";
export { type AnyCommand, type CommandDefinition, command } from "./messages/command.js";
export { DispatchError, type Rejection, reject } from "./messages/dispatch-error.js";
export { type AnyEvent, type EventDefinition, type EventOptions, event, StreamDeleted } from "./messages/event.js";
export type { Fields, Issues } from "./messages/fields.js";
export type { Logger } from "./messages/log.js";
export type { CommandMessage, DataOf, EventMessage, Parsed, Rule, RuleOptions } from "./messages/message.js";
export { processManager } from "./processes/process-manager.js";
export type {
  CommandFailure,
  Compensation,
  ProcessContext,
  ProcessManager,
  ProcessOptions,
} from "./processes/process-types.js";
export {
  type Projected,
  type Projection,
  type ProjectionContext,
  type ProjectionOptions,
  projection,
} from "./projections/projection.js";
export type { TransactionOptions } from "./projections/transaction.js";
export type { EventContext, ReactorContext } from "./reactors/context.js";
export type { Failure, FailurePolicy, Verdict } from "./reactors/failure.js";
export { type BatchItem, type Reactor, type ReactorOptions, reactor } from "./reactors/reactor.js";
export type { Subscriber } from "./reactors/subscriber.js";
export { resource } from "./resources/resource.js";
export type { ActionContext, Resource, ResourceOptions, ResourceState } from "./resources/resource-types.js";
export type {
  Consistency,
  Dispatch,
  DispatchDefaults,
  DispatchOptions,
  DispatchResult,
  Middleware,
  Outcome,
} from "./routing/dispatch-types.js";
export type { PublishOptions, PublishResult } from "./routing/publish.js";
export { type AnyRouter, type RouteOptions, type Router, router } from "./routing/router.js";
export { validation } from "./routing/validation.js";
export type { Due, StoredCommand } from "./scheduling/stored-command.js";
export type { Span } from "./time/span.js";
