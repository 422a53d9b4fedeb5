-- An event as the server reads it. `bytes` is the size of its page up to and including it.
create type event_row as (
  position bigint, version bigint, recorded_at bigint, effective_at bigint, id uuid, stream text, type text,
  content_type text, correlation_id text, causation_id text, tags text[], metadata text, data bytea, bytes bigint
);

-- The three reads differ only in which rows they take, so one template makes them. Each stops after the row that
-- reaches `most_bytes`; octet_length does not fetch a large value, so rows past that cost next to nothing.
do $make$
declare
  rows_sql constant text := $$
    return query select r.* from (
      select e.position, e.version, to_ms(e.recorded_at), to_ms(e.effective_at), e.id, e.stream collate "default",
        e.type collate "default", e.content_type, e.correlation_id collate "default", e.causation_id collate "default",
        e.tags collate "default", e.metadata, e.data,
        sum(octet_length(e.data) + coalesce(octet_length(e.metadata), 0)) over (rows unbounded preceding) as bytes
      from (%s) e
    ) r where r.bytes - octet_length(r.data) - coalesce(octet_length(r.metadata), 0) < most_bytes;$$;
  function_sql constant text := $$
    create function %s returns setof event_row language plpgsql stable set search_path from current set jit = off
      set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off
    as $body$ begin %s end $body$ $$;
  range_args constant text := 'low bigint, high bigint, backward boolean, most integer, most_bytes bigint';
  stream_sql constant text := 'select * from events where namespace = ns and stream = stream_name
    and version between low and high order by version %s limit most';
  all_sql constant text := 'select * from events where namespace = ns
    and position between low and high order by position %s limit most';
  either_way constant text := 'if backward then %s else %s end if;';
begin
  execute format(function_sql, format('read_stream(ns text, stream_name text, %s)', range_args),
    format(either_way, format(rows_sql, format(stream_sql, 'desc')), format(rows_sql, format(stream_sql, 'asc'))));
  execute format(function_sql, format('read_all(ns text, %s)', range_args),
    format(either_way, format(rows_sql, format(all_sql, 'desc')), format(rows_sql, format(all_sql, 'asc'))));
  execute format(function_sql, 'read_positions(ns text, positions bigint[], most_bytes bigint)',
    format(rows_sql, 'select e.* from unnest(positions) p, lateral (select * from events
      where namespace = ns and position between p and p order by position limit 1) e'));
end $make$;

-- The events at positions that a search has found. Where they are most of their range, one scan of the range is
-- cheaper than a look-up for each, and the caller drops the few that do not match.
create function read_found(ns text, positions bigint[], backward boolean, most_bytes bigint) returns setof event_row
  language sql stable
begin atomic
  select e.* from (select least(positions[1], positions[cardinality(positions)]) as low,
      greatest(positions[1], positions[cardinality(positions)]) as high) r,
    lateral (
      select * from read_all(ns, r.low, r.high, backward, 2 * cardinality(positions), most_bytes)
        where r.high - r.low < 1.25 * cardinality(positions)
      union all
      select * from read_positions(ns, positions, most_bytes) where r.high - r.low >= 1.25 * cardinality(positions)) e;
end;

create function read_head(ns text) returns bigint language plpgsql stable set search_path from current set jit = off
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
begin
  return coalesce((select e.position from events e where e.namespace = ns order by e.position desc limit 1), 0);
end $$;

create type stream_row as (stream text, version bigint, created_at bigint, updated_at bigint, deleted boolean);

create function get_stream(ns text, stream_name text) returns setof stream_row language plpgsql stable
  set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
begin
  return query select stream_name, s.version,
      to_ms((select e.recorded_at from events e
        where e.namespace = ns and e.stream = stream_name order by e.version limit 1)),
      to_ms(s.recorded_at), s.deleted
    from stream_end(ns, stream_name) s;
end $$;

-- Hops from name to name through the stream index, so a long stream costs no more than a short one.
create function list_streams(ns text, prefix text, after text, most integer) returns setof stream_row
  language plpgsql stable set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
begin
  for n in 1 .. most loop
    select e.stream into after from events e
      where e.namespace = ns and e.stream > after and e.stream >= prefix order by e.stream limit 1;
    exit when not found or not starts_with(after, prefix);
    return query select * from get_stream(ns, after);
  end loop;
end $$;
