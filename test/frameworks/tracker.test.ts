import { randomUUID } from 'node:crypto';
import { get } from 'node:http';
import { createClient } from 'graphql-ws';
import type { Page } from 'playwright-core';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { type PostgresServer, startPostgres } from '../../devkit/postgres';
import { read } from '../support/samples';
import { type Example, type Instance, startExample } from './harness';
import { reaches } from './live-page';
import { trackerOf } from './tracker-page';

const [SEARCH, INVOICES, THEME, CSV, UPLOADS, KEYS, UNDO] = [
  'Search ignores accents',
  'Invoices round the wrong way',
  'Add a dark theme',
  'Export to CSV',
  'Uploads stall on slow links',
  'Keyboard shortcuts',
  'Undo after delete',
] as const;
const FIRST_PAGE = [SEARCH, INVOICES, THEME, CSV, UPLOADS];
const GLOBEX = ['Renew the certificates', 'Translate the help pages'];
/** The example's `durable.maxLength`. */
const HISTORY_LENGTH = 20;

let postgres: PostgresServer;
let example: Example;
beforeAll(async () => {
  postgres = await startPostgres({
    settings: { log_statement: 'all', logging_collector: 'on', log_filename: 'statements' },
  });
  const env = { DATABASE_URL: postgres.url, JWT_SECRET: randomUUID() };
  example = await startExample('tracker', { args: ['dist/server/main.js'], env });
});
afterAll(async () => {
  await example?.stop();
  await postgres?.stop();
});
beforeEach(async () => {
  example.a.reconnect();
  await postgres.query(`
    delete from stars; delete from comments; delete from issues; delete from users;
    ${read('examples/tracker/server/tables.sql')}`);
});

/** How often PostgreSQL has run statements with this text. */
async function statements(text: string) {
  const [{ log }] = await postgres.query(`select pg_read_file('log/statements') as log`);
  return log.split(text).length - 1;
}

async function signIn(user: string, server: Instance, page?: Page) {
  const tracker = trackerOf(page ?? (await example.newPage()));
  await tracker.page.goto(server.url);
  await tracker.page.getByRole('button', { name: user }).click();
  return tracker;
}

/** Signs in and waits until the page is live. With `issue`, it shows that issue's comments. */
async function open(user: string, server: Instance, issue?: string) {
  const tracker = await signIn(user, server);
  await tracker.page.locator('[aria-busy=false]').waitFor();
  if (issue) {
    await tracker.press(issue);
    await expect.poll(tracker.commentResults).toHaveLength(1);
  }
  await reaches(tracker.page, 'Live');
  return tracker;
}

/** Signs in without a browser, on server B unless another is given. */
async function api(user: string, { directUrl } = example.b) {
  const body = new URLSearchParams({ user });
  const { headers } = await fetch(`${directUrl}/sign-in`, { method: 'POST', body, redirect: 'manual' });
  const cookie = headers.get('set-cookie')!.split(';')[0]!;
  const token = await (
    await fetch(`${directUrl}/token/${user}`, { method: 'POST', headers: { cookie } })
  ).json();
  const request = (query: string, more = {}) =>
    fetch(`${directUrl}/graphql`, {
      method: 'POST',
      headers: { 'content-type': 'application/json', authorization: `Bearer ${token}`, ...more },
      body: JSON.stringify({ query }),
    });
  const send = async (query: string): Promise<any> => (await request(query)).json();
  const write = async (field: string) => expect((await send(`mutation { ${field} }`)).errors).toBeUndefined();
  return {
    cookie,
    token,
    request,
    send,
    write,
    addIssue: (title: string) => write(`addIssue(id: "${randomUUID()}", title: "${title}")`),
    comment: (text: string) => write(`addComment(issueId: 1, id: "${randomUUID()}", text: "${text}")`),
  };
}

test('the board shows before there is a socket, its authors take one request and one statement, and it catches up', async () => {
  const page = await example.newPage();
  let connect!: () => void;
  const mayConnect = new Promise<void>((resolve) => (connect = resolve));
  await page.routeWebSocket(/graphql/, (socket) => mayConnect.then(() => socket.connectToServer()));
  const ada = await signIn('Ada', example.a, page);
  await expect.poll(ada.authors).toEqual(['Grace', 'Ada', 'Edsger', 'Grace', 'Ada']);
  expect(await ada.titles()).toEqual(FIRST_PAGE);
  await expect.poll(() => statements('from users where team = $1 and id = any')).toBe(1);

  await (await api('grace')).addIssue('Early');
  connect();
  await expect.poll(ada.titles).toEqual(['Early', ...FIRST_PAGE.slice(0, 4)]);
  await ada.press('Next');
  await expect.poll(ada.authors).toEqual(['Ada', 'Edsger', 'Ada']);
  expect(ada.requests).toEqual(['User,User,User']);
});

test("the filter, the sort and the page stay right as another server's user makes rows enter, move and leave", async () => {
  const [ada, grace] = await Promise.all([open('Ada', example.a), open('Grace', example.b)]);
  await ada.page.getByLabel('Sort').selectOption('PRIORITY');
  await expect.poll(ada.titles).toEqual([INVOICES, UPLOADS, SEARCH, CSV, UNDO]);
  await grace.add('New issue', 'Fresh');
  await expect.poll(ada.titles).toEqual([INVOICES, UPLOADS, 'Fresh', SEARCH, CSV]);
  await grace.row(CSV).getByLabel('Priority').selectOption('Urgent');
  await expect.poll(ada.titles).toEqual([INVOICES, CSV, UPLOADS, 'Fresh', SEARCH]);

  await ada.press('Next');
  await expect.poll(ada.titles).toEqual([UNDO, THEME, KEYS]);
  await grace.pressIn(INVOICES, 'Close');
  await expect.poll(ada.titles).toEqual([THEME, KEYS]);
  await grace.pressIn(THEME, 'Close');
  await grace.pressIn('Fresh', 'Close');
  await expect.poll(ada.pages).toBe('Page 1 of 1');
  await expect.poll(ada.titles).toEqual([CSV, UPLOADS, SEARCH, UNDO, KEYS]);

  await ada.press('Done');
  await expect.poll(ada.titles).toEqual([INVOICES, 'Fresh', THEME]);
  await ada.pressIn(THEME, 'Reopen');
  await expect.poll(grace.titles).toEqual([SEARCH, THEME, CSV, UPLOADS, KEYS]);
  expect(ada.running()).toEqual(['Board', 'Members', 'Online']);
  expect(ada.requests).toEqual(['User,User,User', 'UpdateIssue']);
});

test("a star is its user's own, though users of one server share the rest of the board", async () => {
  const [ada, grace] = await Promise.all([open('Ada', example.a), open('Grace', example.a)]);
  await ada.pressIn(SEARCH, 'Star');
  await expect.poll(ada.starred).toEqual([SEARCH]);
  await grace.pressIn(THEME, 'Star');
  await expect.poll(grace.starred).toEqual([THEME]);

  const elsewhere = await api('ada');
  await elsewhere.write('star(id: 2, starred: true)');
  await expect.poll(ada.starred).toEqual([SEARCH, INVOICES]);

  async function boardsAfterAdding(title: string) {
    await elsewhere.addIssue(title);
    for (const { titles } of [ada, grace]) await expect.poll(titles).toContain(title);
    return statements('order by created_at desc, id limit');
  }
  // Their first run together executes twice, because it finds out that the star differs between them.
  const before = await boardsAfterAdding('First');
  expect(await boardsAfterAdding('Second')).toBe(before + 1);
  await ada.pressIn(SEARCH, 'Star');
  await expect.poll(ada.starred).toEqual([INVOICES]);
  expect(await grace.starred()).toEqual([THEME]);
});

test('after a cut, another server replays the missed comments, or sends them all if history has lost some', async () => {
  const [ada, grace] = await Promise.all([open('Ada', example.a, SEARCH), api('grace')]);
  await ada.add('New comment', 'one');
  await expect.poll(ada.comments).toEqual(['one']);
  example.a.disconnect();
  await reaches(ada.page, 'Connecting');
  for (const text of ['two', 'three']) await grace.comment(text);
  example.a.reconnect(example.b);
  await expect.poll(ada.comments).toEqual(['one', 'two', 'three']);
  expect(ada.commentResults()).toEqual([[], ['one'], ['two'], ['three']]);
  await ada.row(SEARCH).getByText('3 comments').waitFor();

  example.a.disconnect();
  const many = Array.from({ length: HISTORY_LENGTH + 1 }, (_, index) => `#${index}`);
  for (const text of many) await grace.comment(text);
  example.a.reconnect();
  await expect.poll(ada.comments).toEqual(['one', 'two', 'three', ...many]);
  await grace.comment('last');
  await expect.poll(ada.comments).toEqual(['one', 'two', 'three', ...many, 'last']);
  await ada.row(SEARCH).getByText('25 comments').waitFor();
  await reaches(ada.page, 'Live');
});

test('writes succeed while Redis is away, and show once when it is back', async () => {
  const [ada, grace] = await Promise.all([open('Ada', example.a, SEARCH), open('Grace', example.b, SEARCH)]);
  await example.redis.kill();
  for (const label of ['New issue', 'New comment'] as const) {
    await grace.add(label, 'Meanwhile');
    await expect.poll(() => grace.page.getByLabel(label).inputValue()).toBe('');
  }
  await example.redis.start();
  for (const { titles, comments } of [ada, grace]) {
    await expect.poll(titles).toEqual(['Meanwhile', ...FIRST_PAGE.slice(0, 4)]);
    await expect.poll(comments).toEqual(['Meanwhile']);
  }
});

test('a write whose answer was lost is stored and announced once when it is sent again', async () => {
  const ada = await open('Ada', example.a, SEARCH);
  for (const label of ['New issue', 'New comment'] as const) {
    await ada.page.route('**/graphql', (route) => route.fetch().then(() => route.abort()));
    await ada.add(label, 'Twice');
    await ada.page.getByRole('alert').waitFor();
    await ada.page.unrouteAll({ behavior: 'wait' });
    await ada.page.getByLabel(label).press('Enter');
    await expect.poll(() => ada.page.getByLabel(label).inputValue()).toBe('');
  }
  await ada.add('New comment', 'Next');
  await expect.poll(ada.comments).toEqual(['Twice', 'Next']);
  expect(ada.commentResults()).toEqual([[], ['Twice'], ['Next']]);
  expect(await postgres.query(`select count(*)::int from issues where title = 'Twice'`)).toEqual([
    { count: 1 },
  ]);
});

test("a removed member's page says so and gets nothing more, and the others see them go", async () => {
  const [ada, grace] = await Promise.all([open('Ada', example.a, SEARCH), open('Grace', example.b, SEARCH)]);
  const [asAda, asGrace] = await Promise.all([api('ada'), api('grace')]);
  await expect.poll(ada.online).toEqual(['Ada', 'Grace']);
  expect((await asGrace.send('mutation { removeMember(id: "edsger") }')).errors).toMatchObject([
    { message: 'Only an admin may remove a member' },
  ]);

  await ada.page.locator('.members li', { hasText: 'Grace' }).getByRole('button').click();
  await expect.poll(ada.members).toEqual(['Ada', 'Edsger']);
  await asAda.comment('Secret');
  await asAda.addIssue('Secret');
  await expect.poll(ada.titles).toContain('Secret');
  const notice = grace.page.getByText('You have been removed from Acme');
  await notice.waitFor();
  expect((await asGrace.request('{ members { id } }')).status).toBe(401);

  expect(await (await grace.page.reload())!.text()).not.toContain('Secret');
  await notice.waitFor();
  expect(grace.received.join()).not.toContain('Secret');
});

test('a removed member gets nothing more, even if Redis is away and no revocation reaches her server', async () => {
  const [grace, ada] = await Promise.all([open('Grace', example.a), api('ada')]);
  await example.redis.kill();
  await postgres.query(`update users set is_removed = true where id = 'grace'`);
  await ada.addIssue('Secret');
  await ada.comment('Secret');
  await grace.press(SEARCH);
  await grace.press('All');
  await example.redis.start();
  await grace.page.getByText('You have been removed from Acme').waitFor();
  await expect.poll(() => postgres.query('select from graphql_pubsub.outbox')).toEqual([]);
  expect(grace.received.join()).not.toContain('Secret');
});

test("a removed member's open socket reads nothing more, though nothing is revoked", async () => {
  const [grace, ada] = await Promise.all([api('grace'), api('ada')]);
  const client = createClient({
    url: `${example.b.directUrl.replace('http', 'ws')}/graphql`,
    webSocketImpl: WebSocket,
    connectionParams: { authorization: `Bearer ${grace.token}` },
    retryAttempts: 0,
  });
  onTestFinished(() => client.dispose());
  const board = client.iterate({ query: 'query @live { board { issues { title } } }' });
  expect(JSON.stringify(await board.next())).toContain(SEARCH);

  await postgres.query(`update users set is_removed = true where id = 'grace'`);
  await ada.addIssue('Secret');
  expect((await board.next()).value).toMatchObject({
    data: null,
    errors: [{ message: 'The token is not valid' }],
  });
  await expect(client.iterate({ query: '{ board { issues { title } } }' }).next()).rejects.toMatchObject({
    code: 4500,
  });
});

test("another tenant sees nothing and changes nothing, and users' text stays text", async () => {
  const [ada, barbara] = await Promise.all([open('Ada', example.a, SEARCH), open('Barbara', example.a)]);
  const asBarbara = await api('barbara');
  const stream = await asBarbara.request('subscription { comments(issueId: 1) { text } }', {
    accept: 'text/event-stream',
  });

  const markup = `</script><img src=x onerror="throw 1"> $& '); --`;
  await ada.add('New issue', markup);
  await ada.add('New comment', markup);
  await expect.poll(ada.comments).toEqual([markup]);
  await ada.page.reload();
  await expect.poll(ada.titles).toContain(markup);

  for (const field of [
    'updateIssue(id: 1, state: DONE)',
    'star(id: 1, starred: true)',
    'addComment(issueId: 1, id: "c", text: "Hello")',
    'removeMember(id: "grace")',
  ]) {
    expect((await asBarbara.send(`mutation { ${field} }`)).errors, field).toHaveLength(1);
  }
  expect(await asBarbara.send('{ user(id: "ada") { name } }')).toEqual({ data: { user: null } });

  // Her own issue may have the same id. Its comment is the first that she gets.
  await asBarbara.write('addIssue(id: 1, title: "Ours")');
  await asBarbara.comment('Ours');
  let streamed = '';
  for await (const text of stream.body!.pipeThrough(new TextDecoderStream())) {
    if ((streamed += text).includes('Ours')) break;
  }
  await expect.poll(barbara.titles).toEqual(['Ours', ...GLOBEX]);
  expect(await barbara.members()).toEqual(['Barbara', 'Ken']);
  expect(streamed + barbara.received.join()).not.toMatch(/onerror|"ada"|accents/);
});

test('a session is no access token, and a request from another site is refused', async () => {
  const ada = await api('ada');
  const statusWith = async (headers: object) => (await ada.request('{ members { id } }', headers)).status;
  expect(await statusWith({})).toBe(200);
  const authorization = `Bearer ${ada.cookie.split('=')[1]}`;
  expect(await statusWith({ authorization })).toBe(401);
  expect(await statusWith({ authorization, accept: 'text/event-stream' })).toBe(403);
  expect(await statusWith({ origin: 'https://elsewhere.example' })).toBe(403);
  const headers = { host: 'elsewhere.example' };
  const status = new Promise((resolve) =>
    get(example.b.directUrl, { headers }, (r) => resolve(r.resume().statusCode)),
  );
  expect(await status).toBe(403);
});

test('a token expires and is replaced, and a server that stops hands its page to another', async () => {
  const server = await example.start({ TOKEN_SECONDS: '3' });
  const [early, grace] = await Promise.all([api('ada', server), api('grace')]);
  const ada = await open('Ada', server, SEARCH);
  await ada.page.waitForResponse('**/token/ada');
  expect((await early.request('{ members { id } }')).status).toBe(401);
  await grace.comment('one');
  await ada.add('New comment', 'two');
  await expect.poll(ada.comments).toEqual(['one', 'two']);

  await server.process.end('SIGTERM');
  await reaches(ada.page, 'Connecting');
  await ada.pressIn(CSV, 'Close');
  await ada.page.getByRole('alert').waitFor();
  await grace.comment('three');
  server.reconnect(example.b);
  await expect.poll(ada.comments).toEqual(['one', 'two', 'three']);
  await reaches(ada.page, 'Live');
});

test('while a read fails the page says so, even as other results come, and then it catches up', async () => {
  const [ada, grace] = await Promise.all([open('Ada', example.a, SEARCH), api('grace')]);
  await postgres.query('alter table stars rename to hidden');
  await grace.addIssue('Late');
  await reaches(ada.page, 'Out of date');
  await grace.comment('one');
  await expect.poll(ada.comments).toEqual(['one']);
  expect(await ada.page.getByRole('status').textContent()).toBe('Out of date');
  expect(await ada.titles()).toEqual(FIRST_PAGE);

  await postgres.query('alter table hidden rename to stars');
  await expect.poll(ada.titles).toContain('Late');
  await reaches(ada.page, 'Live');
});

test('the servers and the page outlive a crash of PostgreSQL', async () => {
  const ada = await open('Ada', example.a);
  await postgres.kill();
  await ada.press(SEARCH);
  await ada.add('New comment', 'one');
  await ada.page.getByRole('alert').waitFor();
  await reaches(ada.page, 'Out of date');
  await postgres.start();
  await ada.page.getByLabel('New comment').press('Enter');
  await expect.poll(ada.comments).toEqual(['one']);
  await ada.row(SEARCH).getByText('1 comment').waitFor();
  await reaches(ada.page, 'Live');
  expect(ada.received.join()).not.toContain('ECONNREFUSED');
});

test('while packets are dropped the page says so and a write fails, and it catches up though nothing closes', async () => {
  const [ada, grace] = await Promise.all([open('Ada', example.a), api('grace')]);
  example.a.dropPackets();
  await ada.pressIn(CSV, 'Close');
  await grace.addIssue('Unheard');
  example.a.heal();
  await reaches(ada.page, 'Connecting');
  await ada.page.getByRole('alert').waitFor();
  await expect.poll(ada.titles).toEqual(['Unheard', ...FIRST_PAGE.slice(0, 4)]);
  await reaches(ada.page, 'Live');
});

test('seven tabs, one more than a browser has connections for, can all write and follow', async () => {
  const [first, ...others] = await example.newTabs(7);
  const tabs = [await signIn('Ada', example.a, first), ...others.map(trackerOf)];
  await reaches(first!, 'Live');
  await Promise.all(others.map((tab) => tab.goto(example.a.url).then(() => reaches(tab, 'Live'))));
  await tabs[6]!.pressIn(CSV, 'Star');
  for (const tab of tabs) await expect.poll(tab.starred).toEqual([CSV]);
});
