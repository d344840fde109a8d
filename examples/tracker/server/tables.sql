-- Every server runs this as it starts, in one transaction. The lock makes them take turns.
select pg_advisory_xact_lock(hashtext('tracker tables'));

create table if not exists users (
  id text primary key,
  team text not null,
  name text not null,
  is_admin boolean not null default false,
  is_removed boolean not null default false
);

-- The browser chooses the id of an issue or a comment, so one that is sent twice is stored once.
create table if not exists issues (
  team text,
  id text check (length(id) <= 64),
  title text not null check (length(trim(title)) between 1 and 200),
  state text not null default 'OPEN',
  priority int not null default 2 check (priority between 1 and 3),
  author_id text not null references users,
  created_at timestamptz not null default now(),
  primary key (team, id)
);

create table if not exists comments (
  team text,
  issue_id text,
  id text check (length(id) <= 64),
  text text not null check (length(trim(text)) between 1 and 2000),
  author_id text not null references users,
  created_at timestamptz not null default now(),
  primary key (team, issue_id, id),
  foreign key (team, issue_id) references issues
);

create table if not exists stars (
  team text,
  issue_id text,
  user_id text references users,
  primary key (user_id, issue_id),
  foreign key (team, issue_id) references issues
);

-- The rest is sample data.
insert into users (id, team, name, is_admin) values
  ('ada', 'Acme', 'Ada', true),
  ('grace', 'Acme', 'Grace', false),
  ('edsger', 'Acme', 'Edsger', false),
  ('barbara', 'Globex', 'Barbara', true),
  ('ken', 'Globex', 'Ken', false)
on conflict do nothing;

insert into issues (team, id, title, priority, author_id, created_at)
select team, id, title, priority, author_id, now() - id::int * interval '1 hour' from (values
  ('Acme', '1', 'Search ignores accents', 2, 'grace'),
  ('Acme', '2', 'Invoices round the wrong way', 1, 'ada'),
  ('Acme', '3', 'Add a dark theme', 3, 'edsger'),
  ('Acme', '4', 'Export to CSV', 2, 'grace'),
  ('Acme', '5', 'Uploads stall on slow links', 1, 'ada'),
  ('Acme', '6', 'Keyboard shortcuts', 3, 'edsger'),
  ('Acme', '7', 'Undo after delete', 2, 'ada'),
  ('Globex', '8', 'Renew the certificates', 1, 'barbara'),
  ('Globex', '9', 'Translate the help pages', 3, 'ken')
) as sample (team, id, title, priority, author_id)
on conflict do nothing;
