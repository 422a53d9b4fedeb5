-- The fast way to commit a group: two set-based statements, for appends with no key, condition or schedule.
-- It stores the whole group or nothing. On a conflict it gives null, a used id fails it, and append_each sorts those out.
-- Catching that failure here would cost every commit a subtransaction, and a lone writer a twentieth of its time.
--
-- `names` and `expected` have one entry a stream, the other arrays one an event. An array that is shorter is
-- padded with nulls. The result is the old head, the time in milliseconds, and each stream's old version.
create function append_plain(
  ns text, names text[], expected bigint[],
  owners integer[], ordinals integer[], ids uuid[], types text[], ends integer[], payloads bytea,
  content_types text[], metadatas text[], correlation_ids text[], causation_ids text[], tag_lists text[],
  effective_times bigint[]
) returns bigint[] language plpgsql set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
declare
  locked record := lock_namespace(ns);
  head bigint := locked.head;
  stamp timestamptz := locked.stamp;
  bases bigint[];
begin
  bases := array(
    select case when e.deleted is not true and expectation_holds(s.expected, coalesce(e.version, 0))
      then coalesce(e.version, 0) else -1 end
    from unnest(names, expected) s (name, expected) left join lateral (
      -- stream_end, with a floor: an index scan looks at every entry of its page that is within its bounds.
      select version, type = '$deleted' as deleted from events
      where namespace = ns and stream = s.name and version >= s.expected order by version desc limit 1) e on true);
  if -1 = any(bases) then
    return null;
  end if;
  insert into events (namespace, stream, position, version, recorded_at,
    id, type, data, content_type, metadata, correlation_id, causation_id, tags, effective_at)
  select ns, names[owners[n]], head + n, bases[owners[n]] + ordinals[n], stamp,
      ids[n], types[n], substring(payloads from coalesce(ends[n - 1], 0) + 1 for ends[n] - coalesce(ends[n - 1], 0)),
      content_types[n], metadatas[n], correlation_ids[n], causation_ids[n], tag_lists[n]::text[],
      from_ms(effective_times[n])
    from generate_series(1, cardinality(ids)) n;
  return array[head, to_ms(stamp)] || bases;
end $$;

-- The same for a group of one event, which is what a lone writer sends. With no arrays, its plans are far smaller.
create function append_single(
  ns text, name text, expected bigint, new_id uuid, new_type text, payload bytea,
  new_content_type text, new_metadata text, new_correlation_id text, new_causation_id text, new_tags text[],
  effective_ms bigint
) returns bigint[] language plpgsql set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
declare
  locked record := lock_namespace(ns);
  head bigint := locked.head;
  stamp timestamptz := locked.stamp;
  effective timestamptz := from_ms(effective_ms);
  base bigint;
  last_type text;
begin
  select version, type into base, last_type from events
    where namespace = ns and stream = name and version >= expected order by version desc limit 1;
  base := coalesce(base, 0);
  if last_type = '$deleted' or not expectation_holds(expected, base) then
    return null;
  end if;
  insert into events (namespace, stream, position, version, recorded_at,
    id, type, data, content_type, metadata, correlation_id, causation_id, tags, effective_at)
  values (ns, name, head + 1, base + 1, stamp,
    new_id, new_type, payload, new_content_type, new_metadata, new_correlation_id, new_causation_id, new_tags, effective);
  return array[head, to_ms(stamp), base];
end $$;
