-- Steps shared by everything that writes to the log. They run under the settings of their caller.
--
-- Each function that the server calls fixes its search_path and turns off the plans that do not scale. A plan is
-- cached while a table is still small, and would otherwise stay a sequential scan or a scan of the wrong index.
-- With sorting off, "order by" names the index to use.

-- Makes this transaction the namespace's only writer, so that position order is commit order.
-- Gives the head, and the time to record new events with.
create function lock_namespace(ns text, out head bigint, out stamp timestamptz) language plpgsql as $$
declare
  locked text;
begin
  -- Under a stricter level the snapshot would be older than the lock, and the head stale.
  if current_setting('transaction_isolation') <> 'read committed' then
    raise exception 'Factline needs READ COMMITTED' using errcode = 'object_not_in_prerequisite_state';
  end if;
  if current_setting('synchronous_commit') = 'off' then
    perform set_config('synchronous_commit', 'on', true);
  end if;
  -- An assignment needs no executor, where "perform" would start one.
  locked := pg_advisory_xact_lock(hashtextextended(ns, 'events'::regclass::oid::bigint));
  select e.position, e.recorded_at into head, stamp
    from events e where e.namespace = ns order by e.position desc limit 1;
  head := coalesce(head, 0);
  stamp := greatest(stamp, date_trunc('milliseconds', clock_timestamp()));
end $$;

-- For a repeat, which writes nothing. Its first try may have committed here alone, if the wait for the synchronous
-- standby was cut short. Only a transaction that wrote to the WAL waits, and a row lock is the least write that does.
create function wait_for_standby(ns text, head bigint, request_key text) returns void language plpgsql as $$
begin
  perform from idempotency_keys k where k.namespace = ns and k.key = request_key for key share;
  perform from events e where e.namespace = ns and e.position = head order by e.position for key share;
end $$;

-- The end of a stream; no row when it is absent. The planner inlines this into its caller.
create function stream_end(ns text, stream_name text)
  returns table (version bigint, deleted boolean, recorded_at timestamptz) language sql stable
begin atomic
  select e.version, e.type = '$deleted', e.recorded_at
    from events e where e.namespace = ns and e.stream = stream_name order by e.version desc limit 1;
end;

-- An expectation is a version, -1 for any, or -2 for "exists".
create function expectation_holds(expected bigint, actual bigint) returns boolean language sql immutable
  return expected = -1 or expected = actual or (expected = -2 and actual > 0);

-- The columns of a new event that travels as JSON.
create function new_event(event jsonb) returns table (
  id uuid, type text, data bytea, content_type text, metadata text,
  correlation_id text, causation_id text, tags text[], effective_at timestamptz
) language sql stable
begin atomic
  select (event ->> 'id')::uuid, event ->> 'type', decode(event ->> 'data', 'base64'), event ->> 'contentType',
    event ->> 'metadata', event ->> 'correlationId', event ->> 'causationId', (event ->> 'tags')::text[],
    from_ms((event ->> 'effectiveAt')::bigint);
end;

-- Appends a JSON array of new events to one stream, after the given head and version. The caller holds the lock.
create function insert_events(
  ns text, stream_name text, head bigint, base bigint, stamp timestamptz, new_events jsonb
) returns void language plpgsql as $$
begin
  insert into events (namespace, stream, position, version, recorded_at,
    id, type, data, content_type, metadata, correlation_id, causation_id, tags, effective_at)
  select ns, stream_name, head + j.n, base + j.n, stamp, e.*
    from jsonb_array_elements(new_events) with ordinality j (event, n), new_event(j.event) e;
end $$;
