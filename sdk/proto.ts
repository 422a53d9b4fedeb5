export * from "./gen/factline/v1/admin_pb.js";
export * from "./gen/factline/v1/errors_pb.js";
export * from "./gen/factline/v1/events_pb.js";
export * from "./gen/factline/v1/schedules_pb.js";
export * from "./gen/factline/v1/shared_pb.js";
export * from "./gen/factline/v1/snapshots_pb.js";
export * from "./gen/factline/v1/subscriptions_pb.js";
export * from "./gen/factline/v1/transfer_pb.js";
