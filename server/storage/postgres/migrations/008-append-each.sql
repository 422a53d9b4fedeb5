-- The outcome of an append whose event ids are in use, or null when none is.
create function repeat_outcome(ns text, streams jsonb) returns jsonb language plpgsql as $$
declare
  used uuid;
  exact boolean;
  last_position bigint;
begin
  select (array_agg(e.id) filter (where e.id is not null))[1], max(e.position),
      bool_and(e.id is not null and e.stream = s ->> 'stream' and e.type = n.type and e.data = n.data)
    into used, last_position, exact
    from jsonb_array_elements(streams) s cross join jsonb_array_elements(s -> 'events') j cross join new_event(j) n
    left join lateral (
      select * from events where namespace = ns and id between n.id and n.id order by id limit 1) e on true;
  if used is null then
    return null;
  elsif not exact then
    return jsonb_build_object('refusal', 'duplicateEventId', 'eventId', used);
  end if;
  return jsonb_build_object('duplicate', true, 'position', last_position, 'versions',
    array(select version_at(ns, s ->> 'stream', last_position) from jsonb_array_elements(streams) s));
end $$;

-- Checks one append and stores it, after `head`. Gives its outcome. The caller holds the lock.
create function append_one(ns text, request jsonb, head bigint, stamp timestamptz) returns jsonb language plpgsql as $$
declare
  streams jsonb := request -> 'streams';
  request_key text := request ->> 'key';
  has_schedules boolean := request ? 'schedules';
  outcome jsonb;
  stream_index integer := 0;
  entry jsonb;
  ending record;
  versions bigint[] := '{}';
  matched bigint[];
  event_count integer;
  last_position bigint := 0;
  cancelled integer := 0;
begin
  if request_key is not null then
    select jsonb_build_object('duplicate', true, 'position', k.position, 'streams', k.streams) into outcome
      from idempotency_keys k where k.namespace = ns and k.key = request_key;
  end if;
  outcome := coalesce(outcome, repeat_outcome(ns, streams));
  if outcome -> 'duplicate' = 'true' then
    perform wait_for_standby(ns, head, request_key);
  end if;
  if outcome is not null then
    return outcome;
  end if;

  for ending in
    select coalesce(e.version, 0) as version, e.deleted, (s ->> 'expected')::bigint as expected
    from jsonb_array_elements(streams) s left join lateral stream_end(ns, s ->> 'stream') e on true
  loop
    if ending.deleted or not expectation_holds(ending.expected, ending.version) then
      return jsonb_build_object('refusal', case when ending.deleted then 'streamDeleted' else 'wrongVersion' end,
        'index', cardinality(versions), 'actual', ending.version);
    end if;
    versions := array_append(versions, ending.version);
  end loop;
  if (request #>> '{condition,after}')::bigint < head then
    matched := (matching_positions(
      ns, request #> '{condition,filters}', (request #>> '{condition,after}')::bigint + 1, head, false, 1)).positions;
    if matched <> '{}' then
      return jsonb_build_object('refusal', 'conditionFailed', 'position', matched[1]);
    end if;
  end if;
  if has_schedules then
    outcome := schedule_refusal(ns, request -> 'cancels', request -> 'schedules');
    if outcome is not null then
      return outcome;
    end if;
    cancelled := write_schedules(ns, request -> 'cancels', request -> 'schedules');
  end if;

  for entry in select jsonb_array_elements(streams) loop
    stream_index := stream_index + 1;
    event_count := jsonb_array_length(entry -> 'events');
    continue when event_count = 0;
    perform insert_events(ns, entry ->> 'stream', head, versions[stream_index], stamp, entry -> 'events');
    versions[stream_index] := versions[stream_index] + event_count;
    head := head + event_count;
    last_position := head;
  end loop;
  if request_key is not null and (last_position > 0 or has_schedules) then
    insert into idempotency_keys (namespace, key, position, streams)
    select ns, request_key, last_position, coalesce(jsonb_agg(jsonb_build_object(
        'stream', j.s -> 'stream', 'version', versions[j.n], 'eventCount', jsonb_array_length(j.s -> 'events'))), '[]')
      from jsonb_array_elements(streams) with ordinality j (s, n);
  end if;
  return jsonb_build_object('duplicate', false, 'position', last_position, 'versions', versions, 'cancelled', cancelled);
end $$;

-- Commits a group of any appends. Each succeeds or fails alone, and sees those before it.
create function append_each(ns text, requests jsonb, out outcomes jsonb, out recorded_at bigint)
  language plpgsql set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off
  set enable_hashjoin = off set enable_mergejoin = off as $$
declare
  locked record := lock_namespace(ns);
  head bigint := locked.head;
  request jsonb;
  outcome jsonb;
  gathered jsonb[] := '{}';
begin
  for request in select jsonb_array_elements(requests) loop
    outcome := append_one(ns, request, head, locked.stamp);
    if outcome -> 'duplicate' = 'false' then
      head := greatest(head, (outcome ->> 'position')::bigint);
    end if;
    gathered := array_append(gathered, outcome);
  end loop;
  outcomes := to_jsonb(gathered);
  recorded_at := to_ms(locked.stamp);
end $$;
