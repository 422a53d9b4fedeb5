-- The export that a namespace is being restored from, or was. `records` and `head` say how far that has come.
create table imports (
  records bigint not null,
  head bigint not null,
  finished boolean not null,
  namespace text collate "C" primary key,
  export_id text not null
);

create function is_half_imported(ns text) returns boolean language plpgsql stable as $$
begin
  return exists (select from imports i where i.namespace = ns and not i.finished);
end $$;

-- Cut, not rounded, so that nothing is due before its time.
create function now_ms() returns bigint language sql volatile
  return to_ms(date_trunc('milliseconds', clock_timestamp()));

-- Hops from namespace to namespace through an index, so a million schedules cost no more than one.
create function schedule_namespaces(most integer) returns setof text language plpgsql stable
  set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
declare
  ns text := '';
begin
  for n in 1 .. most loop
    select p.namespace into ns from schedules p where p.namespace > ns order by p.namespace limit 1;
    exit when not found;
    return next ns;
  end loop;
end $$;

-- The namespaces whose first unpaused schedule is due by `until`.
create function upcoming_schedules(until bigint) returns table (ns text, due bigint) language plpgsql stable
  set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off set enable_incremental_sort = off as $$
begin
  ns := '';
  loop
    select p.namespace, to_ms(p.next_at) into ns, due from schedules p
      where p.namespace > ns and not p.paused order by p.namespace, p.next_at limit 1;
    exit when not found;
    if due <= until and not is_half_imported(ns) then
      return next;
    end if;
  end loop;
end $$;

-- Null for a schedule that fires once.
create function cron_of(p schedules) returns json language sql stable
  return case when p.cron is not null then json_strip_nulls(json_build_object(
    'expression', p.cron, 'timeZone', p.time_zone, 'start', to_ms(p.start_at), 'end', to_ms(p.end_at))) end;

-- What is due by `until`, or with null by now, after the given place.
create function due_schedules(
  ns text, until bigint, most integer, after_ms bigint, after_id text, after_name text,
  out now bigint, out due json, out later bigint
) language plpgsql set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
declare
  after timestamptz := coalesce(from_ms(after_ms), '-infinity');
  bound timestamptz;
begin
  now := now_ms();
  bound := from_ms(coalesce(until, now));
  if is_half_imported(ns) then
    return;
  end if;
  due := array_to_json(array(
    select json_strip_nulls(json_build_object('id', p.id, 'name', p.name, 'nextAt', to_ms(p.next_at),
      'revision', p.revision, 'cron', cron_of(p), 'missed', p.missed, 'resumedAt', to_ms(p.resumed_at), 'bytes', p.bytes))
    from schedules p
    where p.namespace = ns and not p.paused and p.next_at <= bound
      and (p.next_at, p.id, p.name) > (after, after_id, after_name)
    order by p.next_at, p.id, p.name limit most));
  select to_ms(p.next_at) into later from schedules p
    where p.namespace = ns and not p.paused and p.next_at > bound order by p.next_at limit 1;
end $$;

-- Appends each step's event and moves its schedule on. A step that was planned from a row that has since changed
-- does nothing, so any number of servers may try the same one.
create function step_schedules(
  ns text, steps jsonb, early boolean, out taken integer, out fired json, out head bigint, out recorded_ms bigint
) language plpgsql set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
declare
  locked record := lock_namespace(ns);
  now bigint := now_ms();
  step record;
  pending record;
  ending record;
  due_times bigint[] := '{}';
begin
  taken := 0;
  head := locked.head;
  recorded_ms := greatest(to_ms(locked.stamp), now);
  for step in select * from jsonb_to_recordset(steps)
    as (id text, name text, "nextAt" bigint, revision uuid, "eventId" uuid, outcome text)
  loop
    select p.ctid, p.next_at, p.revision, p.paused, p.stream, p.event into pending from schedules p
      where p.namespace = ns and p.id = step.id and p.name = step.name;
    continue when not found or pending.paused or pending.revision <> step.revision
      or pending.next_at <> from_ms(step."nextAt") or (step."nextAt" > now and not early);
    taken := taken + 1;
    if step.outcome = 'remove' then
      delete from schedules where ctid = pending.ctid;
    elsif step.outcome = 'pause' then
      update schedules set paused = true where ctid = pending.ctid;
    else
      update schedules set next_at = from_ms(step.outcome::bigint) where ctid = pending.ctid;
    end if;
    continue when step."eventId" is null;
    select * into ending from stream_end(ns, pending.stream);
    head := head + 1;
    insert into events (namespace, stream, position, version, recorded_at,
      id, type, data, content_type, metadata, correlation_id, causation_id, tags, effective_at)
    select ns, pending.stream, head, coalesce(ending.version, 0) + 1, from_ms(recorded_ms), step."eventId",
        e.type, e.data, e.content_type, e.metadata, e.correlation_id, e.causation_id, e.tags, pending.next_at
      from new_event(pending.event) e;
    due_times := array_append(due_times, step."nextAt");
  end loop;
  fired := array_to_json(due_times);
end $$;

create function pause_schedule(ns text, wanted_id text, wanted_name text, pause boolean) returns boolean
  language plpgsql set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
begin
  perform lock_namespace(ns);
  update schedules p
    set paused = pause, resumed_at = case when p.paused and not pause then from_ms(now_ms()) else p.resumed_at end
    where p.namespace = ns and p.id = wanted_id and p.name = wanted_name;
  return found;
end $$;

-- A page in due order, ending with the row that reaches `most_bytes`. A row of nulls after it says that more follow.
create function list_schedules(
  ns text, wanted_id text, before_ms bigint, after_ms bigint, after_id text, after_name text,
  most integer, most_bytes bigint
) returns setof schedules language plpgsql stable
  set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
declare
  after timestamptz := coalesce(from_ms(after_ms), '-infinity');
  before timestamptz := coalesce(from_ms(before_ms), 'infinity');
  candidates refcursor;
  one schedules;
begin
  if wanted_id <> '' then
    open candidates for select * from schedules p
      where p.namespace = ns and p.id = wanted_id
        and p.next_at < before and (p.next_at, p.id, p.name) > (after, after_id, after_name)
      order by p.next_at, p.name limit most + 1;
  else
    open candidates for
      (select * from schedules p where p.namespace = ns and p.paused
        and p.next_at < before and (p.next_at, p.id, p.name) > (after, after_id, after_name)
        order by p.next_at, p.id, p.name limit most + 1)
      union all
      (select * from schedules p where p.namespace = ns and not p.paused
        and p.next_at < before and (p.next_at, p.id, p.name) > (after, after_id, after_name)
        order by p.next_at, p.id, p.name limit most + 1)
      order by next_at, id, name;
  end if;
  loop
    fetch candidates into one;
    exit when not found;
    if most = 0 or most_bytes <= 0 then
      return next null::schedules;
      exit;
    end if;
    return next one;
    most := most - 1;
    most_bytes := most_bytes - one.bytes - octet_length(one.id || one.name || one.stream || coalesce(one.cron, ''));
  end loop;
  close candidates;
end $$;
