"""A tour of Factline from Python: append, conflict, read, snapshot, schedule and subscribe."""

import json
import os
import queue
import sys
import uuid
from datetime import datetime, timedelta, timezone
from pathlib import Path

import grpc

sys.path.insert(0, str(Path(__file__).parent / "generated"))

from factline.v1 import (  # noqa: E402
    errors_pb2,
    events_pb2,
    events_pb2_grpc,
    schedules_pb2,
    schedules_pb2_grpc,
    shared_pb2,
    snapshots_pb2,
    snapshots_pb2_grpc,
    subscriptions_pb2,
    subscriptions_pb2_grpc,
)

HEADERS = [("factline-namespace", os.environ.get("FACTLINE_NAMESPACE", "default"))]
if os.environ.get("FACTLINE_TOKEN"):
    HEADERS.append(("authorization", f"Bearer {os.environ['FACTLINE_TOKEN']}"))


def new_event(event_type, **data):
    # With an id of the client's making, an append whose reply was lost is safe to send again.
    return shared_pb2.NewEvent(id=str(uuid.uuid4()), type=event_type, data=json.dumps(data).encode())


def error_detail(error):
    """The typed detail of a failed call, or None if the failure did not come from Factline."""
    detail = dict(error.trailing_metadata() or ()).get("factline-error-bin")
    return errors_pb2.ErrorDetail.FromString(detail) if detail else None


def append(channel, stream, expected_version, *events):
    entry = events_pb2.StreamAppend(stream=stream, expected_version=expected_version, events=events)
    request = events_pb2.AppendRequest(streams=[entry])
    return events_pb2_grpc.EventServiceStub(channel).Append(request, metadata=HEADERS).streams[0].version


def meet_conflict(channel, stream):
    try:
        append(channel, stream, 1, new_event("Deposited", amount=1))
    except grpc.RpcError as error:
        detail = error_detail(error)
        if detail is None or detail.reason != "WRONG_EXPECTED_VERSION":
            raise
        print(f"conflict: expected version {detail.expected_version}, found {detail.actual_version}")


def fold(channel, stream, balance=0, version=0):
    """Applies the events after `version` to `balance`."""
    request = events_pb2.ReadStreamRequest(stream=stream, from_version=version + 1)
    for page in events_pb2_grpc.EventServiceStub(channel).ReadStream(request, metadata=HEADERS):
        for event in page.events:
            balance += json.loads(event.data)["amount"]
            version = event.version
    return balance, version


def save_snapshot(channel, stream, balance, version):
    data = json.dumps(balance).encode()
    snapshot = snapshots_pb2.Snapshot(stream=stream, kind="balance", version=version, schema_version=1, data=data)
    request = snapshots_pb2.RecordSnapshotRequest(snapshot=snapshot)
    snapshots_pb2_grpc.SnapshotServiceStub(channel).RecordSnapshot(request, metadata=HEADERS)


def load_snapshot(channel, stream):
    request = snapshots_pb2.ReadSnapshotRequest(stream=stream, kind="balance")
    snapshot = snapshots_pb2_grpc.SnapshotServiceStub(channel).ReadSnapshot(request, metadata=HEADERS).snapshot
    return json.loads(snapshot.data), snapshot.version


def schedule_interest(channel, stream):
    event = shared_pb2.NewEvent(type="InterestPaid", data=json.dumps({"amount": 5}).encode())
    schedule = schedules_pb2.NewSchedule(id=stream, name="interest", stream=stream, event=event)
    schedule.at.FromDatetime(datetime.now(timezone.utc) + timedelta(seconds=1))
    request = schedules_pb2.ScheduleRequest(schedules=[schedule], idempotency_key=str(uuid.uuid4()))
    schedules_pb2_grpc.ScheduleServiceStub(channel).Schedule(request, metadata=HEADERS)


def consume_until(channel, stream, last_type):
    Request = subscriptions_pb2.SubscribeRequest
    outbox = queue.Queue()
    outbox.put(Request(open=subscriptions_pb2.Open(name=stream, filters=[shared_pb2.Filter(streams=[stream])])))
    stub = subscriptions_pb2_grpc.SubscriptionServiceStub(channel)
    for response in stub.Subscribe(iter(outbox.get, None), metadata=HEADERS):
        for delivery in response.batch.deliveries:
            print(f"delivered: {delivery.event.type} at version {delivery.event.version}")
            outbox.put(Request(ack=subscriptions_pb2.Ack(positions=[delivery.event.position])))
            if delivery.event.type == last_type:
                # Ending our side is a clean close: the server stores the acks, and then ends the loop.
                outbox.put(None)


def main():
    stream = f"account-{uuid.uuid4()}"
    with grpc.insecure_channel(os.environ.get("FACTLINE_URL", "localhost:7575")) as channel:
        version = append(channel, stream, 0, new_event("Opened", amount=100), new_event("Deposited", amount=20))
        print(f"appended: version {version}")
        meet_conflict(channel, stream)

        balance, version = fold(channel, stream)
        print(f"read: balance {balance} at version {version}")
        save_snapshot(channel, stream, balance, version)

        schedule_interest(channel, stream)
        consume_until(channel, stream, "InterestPaid")

        balance, version = fold(channel, stream, *load_snapshot(channel, stream))
        print(f"snapshot and later events: balance {balance} at version {version}")


if __name__ == "__main__":
    main()
