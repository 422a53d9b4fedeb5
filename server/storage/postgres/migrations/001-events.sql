-- The log. Rows are only inserted, or deleted by erasure. Names compare by their bytes.
-- A null content_type is application/json, a null effective_at is recorded_at, and other nulls are empty.
-- Metadata is JSON kept as text, because jsonb refuses \u0000.
create table events (
  position bigint not null,
  version bigint not null,
  recorded_at timestamptz not null,
  effective_at timestamptz,
  id uuid not null,
  namespace text collate "C" not null,
  stream text collate "C" not null,
  type text collate "C" not null,
  content_type text,
  correlation_id text collate "C",
  causation_id text collate "C",
  tags text[] collate "C",
  metadata text,
  data bytea not null,
  primary key (namespace, position)
);

create unique index events_by_stream on events (namespace, stream, version);
create unique index events_by_id on events (namespace, id);
create index events_by_type on events (namespace, type, position);
create index events_by_correlation on events (namespace, correlation_id, position) where correlation_id is not null;

-- An index of events.tags. Unlike GIN, it gives a tag's events in position order.
create table event_tags (
  position bigint not null,
  namespace text collate "C" not null,
  tag text collate "C" not null,
  primary key (namespace, tag, position)
);

create function index_tags() returns trigger language plpgsql set search_path from current as $$
begin
  insert into event_tags (namespace, tag, position) select distinct new.namespace, unnest(new.tags), new.position;
  return null;
end $$;

create trigger index_tags after insert on events for each row when (new.tags is not null) execute function index_tags();

-- The first result of each append that carried a key. streams is [{stream, version, eventCount}].
create table idempotency_keys (
  position bigint not null,
  namespace text collate "C" not null,
  key text collate "C" not null,
  streams jsonb not null,
  primary key (namespace, key)
);

-- Times cross to the server as milliseconds, which no DateStyle or TimeZone setting can bend.
create function to_ms(moment timestamptz) returns bigint language sql stable
  return (date_part('epoch', moment) * 1000)::bigint;

create function from_ms(ms bigint) returns timestamptz language sql stable
  return timestamptz 'epoch' + (ms / 1000) * interval '1 second' + (ms % 1000) * interval '1 millisecond';
