-- A JSON array of strings as text[]; null when it is empty.
create function texts(list jsonb) returns text[] language plpgsql immutable as $$
begin
  return case when list <> '[]' then array(select jsonb_array_elements_text(list)) end;
end $$;

-- Whether an event matches one filter. A null part matches everything.
create function event_matches(
  stream text, type text, tags text[], correlation_id text,
  any_stream text[], any_prefix text[], any_type text[], all_tags text[], correlation text
) returns boolean language sql immutable
  return ((any_stream is null and any_prefix is null) or stream = any(any_stream) or stream ^@ any(any_prefix))
    and (any_type is null or type = any(any_type))
    and (all_tags is null or tags @> all_tags)
    and (correlation is null or correlation_id = correlation);

-- The version that a stream had at a position, by bisection: the stream index holds no positions.
create function version_at(ns text, stream_name text, at_position bigint) returns bigint
  language plpgsql stable set enable_sort = off as $$
declare
  low bigint := 0;
  high bigint := coalesce((select version from stream_end(ns, stream_name)), 0);
  middle bigint := high;
begin
  while low < high loop
    if at_position >= (select e.position from events e
      where e.namespace = ns and e.stream = stream_name and e.version >= middle order by e.version limit 1)
    then low := middle;
    else high := middle - 1;
    end if;
    middle := (low + high + 1) / 2;
  end loop;
  return low;
end $$;

-- The first `most` distinct positions, in the direction of the read.
create function first_positions(positions bigint[], backward boolean, most integer) returns bigint[]
  language plpgsql immutable as $$
begin
  return array(select p from unnest(positions) p group by p order by case when backward then -p else p end limit most);
end $$;

-- Finds matches by looking at every event of a short range.
create function scan_positions(ns text, filters jsonb, low bigint, high bigint) returns bigint[]
  language plpgsql stable as $$
declare
  f jsonb;
  any_stream text[]; any_prefix text[]; any_type text[]; all_tags text[]; correlation text;
  positions bigint[] := '{}';
begin
  for f in select jsonb_array_elements(filters) loop
    any_stream := texts(f -> 'streams');
    any_prefix := texts(f -> 'streamPrefixes');
    any_type := texts(f -> 'types');
    all_tags := texts(f -> 'tags');
    correlation := nullif(f ->> 'correlationId', '');
    positions := positions || array(
      select e.position from events e
      where e.namespace = ns and e.position between low and high
        and event_matches(e.stream, e.type, e.tags, e.correlation_id,
          any_stream, any_prefix, any_type, all_tags, correlation)
      order by e.position);
  end loop;
  return positions;
end $$;

-- The positions of all events under a prefix, or null when there are more than `most`. The stream index is not in
-- position order, so it pays only for a rare prefix, and statistics cannot be trusted to say which those are.
create function prefix_positions(ns text, prefix text, most bigint) returns bigint[]
  language plpgsql stable set enable_sort = off set enable_bitmapscan = off set plan_cache_mode = force_custom_plan as $$
declare
  positions bigint[] := array(
    select e.position from events e where e.namespace = ns and e.stream ^@ prefix order by e.stream limit most + 1);
begin
  return case when cardinality(positions) <= most then positions end;
end $$;

-- Finds matches through the index that suits each filter best, one scan for each value.
-- The statements are planned with their values, because a rare type or prefix needs another plan than a common one.
create function seek_positions(ns text, filters jsonb, low bigint, high bigint, backward boolean, most integer)
  returns bigint[] language plpgsql stable set enable_sort = on set enable_bitmapscan = on as $$
declare
  f jsonb;
  any_stream text[]; any_prefix text[]; any_type text[]; all_tags text[]; correlation text;
  way text; sought text;
  more bigint[];
  few bigint[];
  positions bigint[] := '{}';
begin
  for f in select jsonb_array_elements(filters) loop
    any_stream := texts(f -> 'streams');
    any_prefix := texts(f -> 'streamPrefixes');
    any_type := texts(f -> 'types');
    all_tags := texts(f -> 'tags');
    correlation := nullif(f ->> 'correlationId', '');
    for way, sought in
      with ways (rank, way, sought) as (
        select 1, 'correlation', correlation where correlation is not null
        union all select 2, 'tag', all_tags[1] where all_tags is not null
        union all select 3, 'stream', unnest(any_stream)
        union all select 4, 'type', unnest(any_type) where any_stream is null
        union all select case when any_stream is null then 5 else 3 end, 'prefix', unnest(any_prefix)
        union all select 6, 'all', null)
      select w.way, w.sought from ways w where w.rank = (select min(rank) from ways)
    loop
      few := case when way = 'prefix' then prefix_positions(ns, sought, least(5000, high - low)) end;
      execute format(
        'select array(select e.position from %s and e.namespace = $1 and e.position between $2 and $3
           and event_matches(e.stream, e.type, e.tags, e.correlation_id, $6, $7, $8, $9, $10) order by %s %s limit $4)',
        case case when few is null then way else 'few' end
          when 'correlation' then 'events e where e.correlation_id = $5'
          when 'tag' then 'event_tags t, lateral (select * from events
              where namespace = $1 and position = t.position offset 0) e
            where t.namespace = $1 and t.tag = $5 and t.position between $2 and $3'
          when 'stream' then format('events e where e.stream = $5 and e.version between %s and %s',
            version_at(ns, sought, low - 1) + 1, version_at(ns, sought, high))
          when 'type' then 'events e where e.type = $5'
          when 'few' then 'unnest($11) p, lateral (select * from events
              where namespace = $1 and position = p offset 0) e where p between $2 and $3'
          when 'prefix' then 'events e where e.stream ^@ $5'
          else 'events e where true'
        end,
        case way when 'tag' then 't.position' when 'stream' then 'e.version' else 'e.position' end,
        case when backward then 'desc' else 'asc' end)
      into more using ns, low, high, most, sought, any_stream, any_prefix, any_type, all_tags, correlation, few;
      continue when more = '{}';
      positions := first_positions(positions || more, backward, most);
      -- Once the page is full, later scans need look no further than its last event.
      if cardinality(positions) = most then
        if backward then low := positions[most]; else high := positions[most]; end if;
      end if;
    end loop;
  end loop;
  return positions;
end $$;

-- Up to `most` matching positions of a range, and how far it was scanned. `filters` is not empty.
-- The near end is scanned first: where matches are dense, or the range is short, that is all it takes.
create function matching_positions(
  ns text, filters jsonb, low bigint, high bigint, backward boolean, most integer,
  out positions bigint[], out scanned bigint
) language plpgsql stable set search_path from current set jit = off set plan_cache_mode = force_generic_plan
  set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off as $$
declare
  width integer := greatest(most, 256);
  far bigint := case when backward then low else high end;
begin
  scanned := case when backward then greatest(low, high - width + 1) else least(high, low + width - 1) end;
  positions := first_positions(
    case when backward then scan_positions(ns, filters, scanned, high) else scan_positions(ns, filters, low, scanned) end,
    backward, most);
  if scanned <> far and cardinality(positions) < least(most, width / 8) then
    positions := seek_positions(ns, filters, low, high, backward, most);
    scanned := far;
  end if;
  if cardinality(positions) = most then
    scanned := positions[most];
  end if;
end $$;
