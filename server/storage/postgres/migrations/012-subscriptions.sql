-- A subscription is one row, changed only by compare-and-swap on its revision. No lock outlives a statement, and a
-- server that wakes with an old view of who owns a slot cannot write. filters and state are JSON; state has a version.
create table subscriptions (
  revision bigint not null,
  releases bigint not null default 0,
  namespace text collate "C" not null,
  name text collate "C" not null,
  state text not null,
  filters text not null,
  primary key (namespace, name)
) with (fillfactor = 50);

-- Shared by all, so that a subscription made anew never repeats a revision of the one before.
create sequence subscription_revisions;

-- Keys whose events from `position` on are unhandled. Times are milliseconds since 1970, and 0 is none.
create table subscription_holds (
  position bigint not null,
  attempts bigint not null,
  wake_at bigint not null,
  parked_at bigint not null,
  slot smallint not null,
  suspect boolean not null,
  namespace text collate "C" not null,
  name text collate "C" not null,
  key text collate "C" not null,
  error text not null,
  primary key (namespace, name, key)
);

-- One row for each server with consumers, however many subscriptions they have. Its slots are its own while it exists.
create table subscription_leases (
  id text primary key,
  expires_at timestamptz not null
) with (fillfactor = 10);

create function lease_ids() returns json language sql stable
  return (select coalesce(json_agg(id), '[]') from subscription_leases);

create function renew_lease(lease text, span bigint, is_new boolean) returns json
  language plpgsql set search_path from current set jit = off as $$
declare
  ends constant timestamptz := clock_timestamp() + span * interval '1 millisecond';
begin
  if is_new then
    insert into subscription_leases values (lease, ends) on conflict do nothing;
  end if;
  update subscription_leases set expires_at = ends where id = lease;
  -- A locked row is being renewed. Waiting for it could deadlock two servers that are both late.
  delete from subscription_leases where id in (
    select id from subscription_leases where expires_at < clock_timestamp() and id <> lease for update skip locked);
  return lease_ids();
end $$;

create function commit_subscription(
  ns text, sub text, expected bigint, new_state text, new_filters text, clear boolean, put jsonb, dropped jsonb
) returns bigint language plpgsql set search_path from current set jit = off
  set enable_seqscan = off set enable_bitmapscan = off as $$
declare
  result bigint;
  dropped_key text;
begin
  if expected = 0 then
    insert into subscriptions (namespace, name, revision, state, filters)
      values (ns, sub, nextval('subscription_revisions'), new_state, new_filters)
      on conflict do nothing returning revision into result;
  else
    update subscriptions
      set revision = nextval('subscription_revisions'), state = new_state, filters = coalesce(new_filters, filters)
      where namespace = ns and name = sub and revision = expected returning revision into result;
  end if;
  if result is null then
    return null;
  end if;
  if clear then
    delete from subscription_holds where namespace = ns and name = sub;
  end if;
  for dropped_key in select jsonb_array_elements_text(dropped) loop
    delete from subscription_holds where namespace = ns and name = sub and key = dropped_key;
  end loop;
  if put <> '[]' then
    insert into subscription_holds (namespace, name, key, slot, position, attempts, error, suspect, wake_at, parked_at)
      select ns, sub, h.* from jsonb_to_recordset(put) h (
        key text, slot smallint, "position" bigint, attempts bigint, error text, suspect boolean,
        "wakeAt" bigint, "parkedAt" bigint)
      on conflict (namespace, name, key) do update set position = excluded.position, attempts = excluded.attempts,
        error = excluded.error, suspect = excluded.suspect, wake_at = excluded.wake_at, parked_at = excluded.parked_at;
  end if;
  return result;
end $$;

create function delete_subscription(ns text, sub text) returns boolean
  language plpgsql set search_path from current set jit = off set enable_seqscan = off as $$
begin
  delete from subscriptions where namespace = ns and name = sub;
  if not found then
    return false;
  end if;
  delete from subscription_holds where namespace = ns and name = sub;
  return true;
end $$;

-- A null key is every key. Gives null when there is no such subscription.
create function release_parked(ns text, sub text, one_key text, skip boolean) returns bigint
  language plpgsql set search_path from current set jit = off set enable_seqscan = off as $$
declare
  released bigint;
begin
  perform from subscriptions where namespace = ns and name = sub for update;
  if not found then
    return null;
  end if;
  if one_key is null then
    update subscription_holds set position = position + skip::integer, attempts = 0, error = '', parked_at = 0
      where namespace = ns and name = sub and parked_at > 0;
  else
    update subscription_holds set position = position + skip::integer, attempts = 0, error = '', parked_at = 0
      where namespace = ns and name = sub and key = one_key and parked_at > 0;
  end if;
  get diagnostics released = row_count;
  if released > 0 then
    update subscriptions set revision = nextval('subscription_revisions'), releases = releases + 1
      where namespace = ns and name = sub;
  end if;
  return released;
end $$;
