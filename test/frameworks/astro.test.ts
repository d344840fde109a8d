import type { Page } from 'playwright-core';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { createApi } from '../../examples/astro/backend/api.js';
import { type Example, startExample } from './harness';
import {
  openLive,
  openTabs,
  openUnconnected,
  reaches,
  setHidden,
  subscribedServers,
  whileRedisIsAway,
} from './live-page';
import { type Backend, startBackend } from './recorded-backend';

const PATHS = ['/projects', '/tasks', '/teams'];
const RENDER = PATHS.map((path) => `GET ${path} website,billing`);
const WRITE = 'POST /tasks website';

let backend: Backend;
let example: Example;

beforeAll(async () => {
  backend = await startBackend(createApi);
  example = await startExample('astro', {
    args: ['dist/server/entry.mjs'],
    env: { BACKEND_URL: backend.url },
  });
});
beforeEach(() => backend.reset());
afterAll(async () => {
  await example?.stop();
  await backend?.stop();
});

const tasksOn = (page: Page) => page.locator('#website li').allTextContents();
const openWriter = async () => (await openUnconnected(example, example.a.url)).page;

async function addTask(page: Page, title: string) {
  await page.getByLabel('Task').fill(title);
  await Promise.all([page.waitForResponse(/_actions/), page.getByRole('button', { name: 'Add' }).click()]);
  await expect.poll(() => page.getByLabel('Task').inputValue()).toBe('');
}

test('eight components load with three calls, and the next request loads again', async () => {
  const { page } = await openUnconnected(example, example.a.url);
  const texts = (selector: string) => page.locator(selector).allTextContents();
  expect(await texts('nav a')).toEqual(['Website', 'Billing']);
  expect(await texts('#website :is(h2, h3, li)')).toEqual(['Website', 'Tasks for Design', 'Draw the logo']);
  expect(await texts('#billing :is(h2, h3, li)')).toEqual([
    'Billing',
    'Tasks for Payments',
    'Send the invoices',
  ]);
  expect(backend.takeCalls()).toEqual(RENDER);

  await page.reload();
  expect(backend.takeCalls()).toEqual(RENDER);
});

test('the loads of three nested components are open at the back end together', async () => {
  const page = await example.newPage();
  // Nothing is answered until all three have arrived, which never happens if one waits for another.
  for (const path of PATHS) backend.hold(path);
  await page.goto(example.a.url, { waitUntil: 'commit' });
  await expect.poll(backend.open, { timeout: 8000 }).toEqual(PATHS);
  backend.heal();
  await reaches(page, 'Live');
  expect(backend.takeCalls()).toEqual(RENDER);
});

test('a change on one server reaches a page on the other, with one render', async () => {
  const [writer, reader] = [await openWriter(), await openLive(example, example.b.url)];
  expect(backend.takeCalls()).toEqual([...RENDER, ...RENDER].sort());

  await addTask(writer, '<b>Pick</b> a font');
  await expect.poll(() => tasksOn(reader)).toEqual(['Draw the logo', '<b>Pick</b> a font']);
  expect(backend.takeCalls()).toEqual([...RENDER, WRITE]);
});

test('a change between the render and the connection reaches the page', async () => {
  const [writer, reader] = [await openWriter(), await openUnconnected(example, example.b.url)];
  backend.takeCalls();
  await addTask(writer, 'Early');
  expect(await tasksOn(reader.page)).toEqual(['Draw the logo']);

  await reader.connect();
  await expect.poll(() => tasksOn(reader.page)).toEqual(['Draw the logo', 'Early']);
  expect(backend.takeCalls()).toEqual([...RENDER, WRITE]);
});

test('a change during the render reaches the page', async () => {
  const writer = await openWriter();
  backend.takeCalls();
  backend.hold('/teams', 1);
  const opening = openLive(example, example.b.url);
  await expect.poll(() => [backend.calls(), backend.open()]).toEqual([RENDER, ['/teams']]);
  await addTask(writer, 'Meanwhile');
  backend.heal();

  const reader = await opening;
  await expect.poll(() => tasksOn(reader)).toEqual(['Draw the logo', 'Meanwhile']);
  expect(backend.takeCalls()).toEqual([...RENDER, ...RENDER, WRITE].sort());
});

test('changes made while the socket was cut arrive with one render, and later ones follow', async () => {
  const [writer, reader] = [await openWriter(), await openLive(example, example.b.url)];
  backend.takeCalls();
  example.b.disconnect();
  await reaches(reader, 'Connecting');
  await addTask(writer, 'One');
  await addTask(writer, 'Two');
  expect(await tasksOn(reader)).toEqual(['Draw the logo']);

  example.b.reconnect();
  await expect.poll(() => tasksOn(reader)).toEqual(['Draw the logo', 'One', 'Two']);
  expect(backend.takeCalls()).toEqual([...RENDER, WRITE, WRITE]);

  await addTask(writer, 'Three');
  await expect.poll(() => tasksOn(reader)).toEqual(['Draw the logo', 'One', 'Two', 'Three']);
  expect(backend.takeCalls()).toEqual([...RENDER, WRITE]);
});

test('a refresh that fails leaves the page whole, and is repeated', async () => {
  const [writer, reader] = [await openWriter(), await openLive(example, example.b.url)];
  backend.fail('/teams');
  await addTask(writer, 'Despite a fault');
  await reaches(reader, 'Out of date');
  expect(await reader.locator('h3').count()).toBe(2);

  backend.heal();
  await expect.poll(() => tasksOn(reader)).toEqual(['Draw the logo', 'Despite a fault']);
  expect(example.b.process.running).toBe(true);
});

test('a double click adds one task, and the same text can be added again', async () => {
  const page = await openLive(example, example.a.url);
  await page.getByLabel('Task').fill('Once');
  await page.getByRole('button', { name: 'Add' }).dblclick();
  await expect.poll(() => page.getByLabel('Task').inputValue()).toBe('');
  await addTask(page, 'Last');
  await addTask(page, 'Last');
  await expect.poll(() => tasksOn(page)).toEqual(['Draw the logo', 'Once', 'Last', 'Last']);
});

test('a task whose answer was lost is stored once when it is sent again', async () => {
  const page = await openLive(example, example.a.url);
  await page.route(/_actions/, (route) => route.fetch().then(() => route.abort()), { times: 1 });
  await page.getByLabel('Task').fill('Once');
  await page.getByRole('button', { name: 'Add' }).click();
  await page.getByRole('alert').waitFor();
  await addTask(page, 'Once');
  await addTask(page, 'Last');
  await expect.poll(() => tasksOn(page)).toEqual(['Draw the logo', 'Once', 'Last']);
  expect(await page.getByRole('alert').count()).toBe(0);
});

test('before the script has loaded, the form keeps its text after a failure, and adds a task once', async () => {
  const page = await example.newPage();
  await page.route('**/*.js', (route) => route.abort());
  await page.goto(example.a.url);
  backend.fail('/tasks', 1);
  await page.getByLabel('Task').fill('Early');
  await page.getByRole('button', { name: 'Add' }).click();
  await page.getByRole('alert').waitFor();
  expect(await page.getByLabel('Task').inputValue()).toBe('Early');

  // The form is posted twice, as after a double click.
  await page.evaluate(
    `fetch(document.forms[0].action, { method: 'POST', body: new FormData(document.forms[0]) })`,
  );
  await page.getByRole('button', { name: 'Add' }).click();
  await page.waitForURL(`${example.a.url}/`);
  expect(await tasksOn(page)).toEqual(['Draw the logo', 'Early']);
});

test('the page works at localhost', async () => {
  const page = await openLive(example, example.a.url.replace('127.0.0.1', 'localhost'));
  await addTask(page, 'Local');
  await expect.poll(() => tasksOn(page)).toEqual(['Draw the logo', 'Local']);
});

test('while packets are dropped the page says so, and it catches up though no connection ever closes', async () => {
  const [writer, reader] = [await openWriter(), await openLive(example, example.b.url)];
  example.b.dropPackets();
  await addTask(writer, 'Unheard');
  await reaches(reader, 'Connecting').finally(example.b.heal);
  // Each silent connection in the browser's pool costs one timeout.
  await expect.poll(() => tasksOn(reader), { timeout: 90_000 }).toEqual(['Draw the logo', 'Unheard']);
  await reaches(reader, 'Live');
}, 120_000);

test('seven tabs follow, also when the one with the stream is closed or hidden', async () => {
  const [first, second, ...others] = await openTabs(example, example.b.url);
  const tasks = ['Draw the logo'];
  async function allFollow(title: string) {
    await addTask(others[0]!, title);
    tasks.push(title);
    for (const tab of others) await expect.poll(() => tasksOn(tab)).toEqual(tasks);
  }
  await allFollow('One');
  await first!.close();
  await allFollow('Two');
  await setHidden(second!, true);
  await allFollow('Three');
  expect(await tasksOn(second!)).not.toContain('Three');
  await setHidden(second!, false);
  await expect.poll(() => tasksOn(second!)).toEqual(tasks);
});

test('closing the page ends its subscription', async () => {
  const page = await openLive(example, example.b.url);
  await expect.poll(() => subscribedServers(example, 'board.changed')).toBe(1);
  await page.close();
  await expect.poll(() => subscribedServers(example, 'board.changed')).toBe(0);
});

test('while Redis is away pages still render, and open ones catch up when it comes back empty', async () => {
  const reader = await openLive(example, example.b.url);
  await example.redis.kill();
  await backend.writeSilently('/tasks?id=website&title=Unannounced&key=1');
  const rendered = await openWriter().finally(() => example.redis.start());
  expect(await tasksOn(rendered)).toEqual(['Draw the logo', 'Unannounced']);
  await expect.poll(() => tasksOn(reader)).toEqual(['Draw the logo', 'Unannounced']);
});

test('a task that outwaits Redis succeeds and is shown afterwards, even if its server has died', async () => {
  const server = await example.start();
  const writer = await openLive(example, server.url);
  await addTask(writer, 'Before');
  const reader = await openLive(example, example.b.url);
  await whileRedisIsAway(example, async () => {
    await addTask(writer, 'Meanwhile');
    await server.process.end('SIGKILL');
    await expect.poll(backend.overdue).toHaveLength(1);
  });
  await expect.poll(() => tasksOn(reader)).toEqual(['Draw the logo', 'Before', 'Meanwhile']);
  await expect.poll(backend.overdue).toEqual([]);
});
