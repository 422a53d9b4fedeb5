-- Pending schedules. Every change is made under the namespace's lock. `event` is in the form that new_event reads,
-- and `revision` is its id, which is new each time a key is scheduled. `bytes` is the size of `event`.
create table schedules (
  next_at timestamptz(3) not null,
  start_at timestamptz,
  end_at timestamptz,
  resumed_at timestamptz,
  revision uuid not null,
  bytes integer not null,
  paused boolean not null,
  namespace text collate "C" not null,
  id text collate "C" not null,
  name text collate "C" not null,
  stream text collate "C" not null,
  cron text,
  time_zone text,
  missed text not null,
  event jsonb not null,
  primary key (namespace, id, name)
);

-- While the table is small all indexes cost alike, and a cached plan keeps whichever it took. These are partial,
-- so that a statement can use one only by repeating its condition: a look-up by key has no choice but the key.
create index schedules_due on schedules (namespace, next_at, id, name) where not paused;
create index schedules_paused on schedules (namespace, next_at, id, name) where paused;
create index schedules_by_stream on schedules (namespace, stream) where stream <> '';

-- Why an append's schedules cannot be created, or null. `index` counts from 0 in `new_schedules`.
create function schedule_refusal(ns text, cancels jsonb, new_schedules jsonb) returns jsonb language plpgsql as $$
declare
  -- An object is searched by halving; the array would be read once for each schedule.
  freed jsonb := (select coalesce(jsonb_object_agg(jsonb_build_array(c -> 'id', c -> 'name')::text, true), '{}')
    from jsonb_array_elements(cancels) c);
begin
  return coalesce(
    (select jsonb_build_object('refusal', 'scheduleStreamDeleted', 'index', j.n - 1)
      from jsonb_array_elements(new_schedules) with ordinality j (s, n), stream_end(ns, j.s ->> 'stream') e
      where e.deleted limit 1),
    (select jsonb_build_object('refusal', 'scheduleExists', 'index', j.n - 1)
      from jsonb_array_elements(new_schedules) with ordinality j (s, n),
        lateral (select from schedules p
          where p.namespace = ns and p.id = j.s ->> 'id' and p.name = j.s ->> 'name' limit 1) taken
      where not (j.s -> 'replace')::boolean and not freed ?| array[
        jsonb_build_array(j.s -> 'id', j.s -> 'name')::text, jsonb_build_array(j.s -> 'id', null)::text]
      limit 1));
end $$;

-- Cancels, then creates or replaces. Gives how many were cancelled.
create function write_schedules(ns text, cancels jsonb, new_schedules jsonb) returns integer language plpgsql as $$
declare
  cancelled integer := 0;
  deleted integer;
  freed record;
begin
  -- One statement a key: as a join, it could be planned to read the whole namespace for each.
  for freed in
    select c ->> 'id' as id, c ->> 'name' as name, true as counts from jsonb_array_elements(cancels) c
    union all
    select s ->> 'id', s ->> 'name', false from jsonb_array_elements(new_schedules) s where (s -> 'replace')::boolean
  loop
    if freed.name is null then
      delete from schedules p where p.namespace = ns and p.id = freed.id;
    else
      delete from schedules p where p.namespace = ns and p.id = freed.id and p.name = freed.name;
    end if;
    get diagnostics deleted = row_count;
    cancelled := cancelled + deleted * freed.counts::integer;
  end loop;
  insert into schedules (namespace, id, name, stream, event, revision, bytes,
    cron, time_zone, start_at, end_at, missed, next_at, paused, resumed_at)
  select ns, s ->> 'id', s ->> 'name', s ->> 'stream', s -> 'event', (s #>> '{event,id}')::uuid,
      octet_length(s ->> 'event'), s #>> '{cron,expression}', s #>> '{cron,timeZone}',
      from_ms((s #>> '{cron,start}')::bigint), from_ms((s #>> '{cron,end}')::bigint), s ->> 'missed',
      from_ms((s ->> 'nextAt')::bigint), coalesce((s -> 'paused')::boolean, false),
      from_ms((s ->> 'resumedAt')::bigint)
    from jsonb_array_elements(new_schedules) s where s ? 'nextAt';
  return cancelled;
end $$;

create function cancel_schedules_aimed_at(ns text, stream_name text) returns void language plpgsql as $$
begin
  delete from schedules where ctid = any(array(
    select p.ctid from schedules p
    where p.namespace = ns and p.stream between stream_name and stream_name and p.stream <> '' order by p.stream));
end $$;
