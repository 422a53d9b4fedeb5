-- Erases a stream and appends `marker` in its place, if the expectation holds. The marker takes the highest
-- position, so the head never falls and no position is used twice. Gives the stream's end as it was before.
create function delete_stream(
  ns text, stream_name text, expected bigint, marker jsonb,
  out actual bigint, out was_deleted boolean, out marker_position bigint, out recorded_ms bigint
) language plpgsql set search_path from current set jit = off
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
declare
  locked record := lock_namespace(ns);
  erased record;
begin
  perform pg_advisory_xact_lock(snapshot_lock(ns, stream_name));
  select coalesce(max(s.version), 0), coalesce(bool_or(s.deleted), false) into actual, was_deleted
    from stream_end(ns, stream_name) s;
  if was_deleted or actual = 0 or not expectation_holds(expected, actual) then
    return;
  end if;
  for erased in
    delete from events where ctid = any(array(
      select e.ctid from events e where e.namespace = ns and e.stream = stream_name order by e.version))
    returning position, tags
  loop
    continue when erased.tags is null;
    delete from event_tags t where t.namespace = ns and t.tag = any(erased.tags) and t.position = erased.position;
  end loop;
  delete from snapshots s where s.namespace = ns and s.stream = stream_name;
  perform cancel_schedules_aimed_at(ns, stream_name);
  perform insert_events(ns, stream_name, locked.head, actual, locked.stamp, jsonb_build_array(marker));
  marker_position := locked.head + 1;
  recorded_ms := to_ms(locked.stamp);
end $$;
