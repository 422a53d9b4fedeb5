-- Pending schedules. Every change is made under the namespace's lock. `event` is in the form that new_event reads.
create table schedules (
  next_at timestamptz not null,
  start_at timestamptz,
  end_at timestamptz,
  paused boolean not null default false,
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

create index schedules_by_stream on schedules (namespace, stream);

-- Why an append's schedules cannot be created, or null. `index` counts from 0 in `new_schedules`.
create function schedule_refusal(ns text, cancels jsonb, new_schedules jsonb) returns jsonb language plpgsql as $$
begin
  return coalesce(
    (select jsonb_build_object('refusal', 'scheduleStreamDeleted', 'index', j.n - 1)
      from jsonb_array_elements(new_schedules) with ordinality j (s, n), stream_end(ns, j.s ->> 'stream') e
      where e.deleted limit 1),
    (select jsonb_build_object('refusal', 'scheduleExists', 'index', j.n - 1)
      from jsonb_array_elements(new_schedules) with ordinality j (s, n)
      where not (j.s -> 'replace')::boolean
        and exists (select from schedules p where p.namespace = ns and p.id = j.s ->> 'id' and p.name = j.s ->> 'name')
        and not exists (select from jsonb_array_elements(cancels) c
          where c ->> 'id' = j.s ->> 'id' and coalesce(c ->> 'name', j.s ->> 'name') = j.s ->> 'name')
      limit 1));
end $$;

-- Cancels, then creates or replaces. Gives how many were cancelled.
create function write_schedules(ns text, cancels jsonb, new_schedules jsonb) returns integer language plpgsql as $$
declare
  cancelled integer;
begin
  delete from schedules p using jsonb_array_elements(cancels) c
    where p.namespace = ns and p.id = c ->> 'id' and p.name = coalesce(c ->> 'name', p.name);
  get diagnostics cancelled = row_count;
  insert into schedules (namespace, id, name, stream, event, cron, time_zone, start_at, end_at, missed, next_at)
  select ns, s ->> 'id', s ->> 'name', s ->> 'stream', s -> 'event', s #>> '{cron,expression}', s #>> '{cron,timeZone}',
      from_ms((s #>> '{cron,start}')::bigint), from_ms((s #>> '{cron,end}')::bigint), s ->> 'missed',
      from_ms((s ->> 'nextAt')::bigint)
    from jsonb_array_elements(new_schedules) s
  on conflict (namespace, id, name) do update
    set stream = excluded.stream, event = excluded.event, cron = excluded.cron, time_zone = excluded.time_zone,
      start_at = excluded.start_at, end_at = excluded.end_at, missed = excluded.missed, next_at = excluded.next_at,
      paused = false;
  return cancelled;
end $$;

create function cancel_schedules_aimed_at(ns text, stream_name text) returns void language plpgsql as $$
begin
  delete from schedules p where p.namespace = ns and p.stream = stream_name;
end $$;
