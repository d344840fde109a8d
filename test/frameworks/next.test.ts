import { randomUUID } from 'node:crypto';
import type { Page } from 'playwright-core';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { createApi } from '../../examples/next/backend/api.js';
import { type Example, startExample } from './harness';
import {
  openLive,
  openTabs,
  openUnconnected,
  reaches,
  subscribedServers,
  whileRedisIsAway,
} from './live-page';
import { type Backend, startBackend } from './recorded-backend';

const TEA = 'tea/sencha,tea/assam';
const ALL = `${TEA},coffee/mocha`;
const [PRODUCTS, STOCK] = [`GET /products ${ALL}`, `GET /stock ${ALL}`];
const [LOAD_SENCHA, RAISE_SENCHA] = ['GET /products tea/sencha', 'POST /raise-prices tea/sencha'];
const FIRST_PRICES = ['€8', '€6', '€11'];
const STOCK_LEFT = ['12 left', '30 left', '5 left'];

let backend: Backend;
let example: Example;

beforeAll(async () => {
  backend = await startBackend(createApi);
  // The harness builds before it starts Redis, so this also shows that the build needs none.
  example = await startExample('next', {
    args: ['node_modules/next/dist/bin/next', 'start', '--hostname', '127.0.0.1'],
    env: { BACKEND_URL: backend.url },
  });
  // A server's first request loads its code and connects to Redis, which may take longer than the cache waits.
  for (const { url } of [example.a, example.b]) await (await fetch(url)).text();
});
beforeEach(async () => {
  backend.reset();
  example.b.reconnect();
  for (const key of await cacheKeys('*')) await example.redis.call('DEL', key);
});
afterAll(async () => {
  await example?.stop();
  await backend?.stop();
});

const cacheKeys = (pattern: string) => example.redis.call<string[]>('KEYS', `loaders:${pattern}`);
const pricesOn = (page: Page) => page.locator('.price').allTextContents();
const stockOn = (page: Page) => page.locator('.stock').allTextContents();
const open = async (server: { url: string }) => (await openUnconnected(example, server.url)).page;

const failureOn = (page: Page) => page.getByText('The price may not have changed.');

async function raiseSencha(server = example.a) {
  const init = { method: 'PATCH', headers: { 'idempotency-key': randomUUID() } };
  expect((await fetch(`${server.directUrl}/shop?path=tea/sencha`, init)).status).toBe(200);
}

async function click(page: Page, name: string) {
  const [response] = await Promise.all([
    page.waitForResponse((answer) => answer.request().method() === 'PATCH'),
    page.getByRole('button', { name }).click(),
  ]);
  expect(response.status()).toBe(200);
}

/** Moves every entry past its ttl and into its stale time. The cache tells an entry's age by the key's PTTL. */
async function makeStale() {
  for (const key of await cacheKeys('*:entry:*')) await example.redis.call('PEXPIRE', key, 300_000);
}

test('a request makes one call for each loader, and the other server finds the products cached', async () => {
  const page = await open(example.a);
  expect(await pricesOn(page)).toEqual(FIRST_PRICES);
  expect(await stockOn(page)).toEqual(STOCK_LEFT);
  expect(backend.takeCalls()).toEqual([PRODUCTS, STOCK]);

  for (const { url } of [example.a, example.b]) {
    await page.goto(url);
    expect(await pricesOn(page)).toEqual(FIRST_PRICES);
    expect(backend.takeCalls()).toEqual([STOCK]);
  }
});

test('both servers serve stale prices while one of them reloads', async () => {
  const page = await open(example.a);
  await backend.writeSilently('/raise-prices?id=tea/sencha&path=tea/sencha&key=1');
  backend.takeCalls();
  await makeStale();

  backend.hold('/products');
  const pages = await Promise.all([example.a, example.b].map(async ({ url }) => (await fetch(url)).text()));
  await expect.poll(backend.open).toEqual(['/products']);
  backend.heal();
  for (const html of pages) expect(html).toContain('>€8<');
  expect(backend.takeCalls()).toEqual([PRODUCTS, STOCK, STOCK]);

  await expect.poll(() => page.goto(example.b.url).then(() => pricesOn(page))).toEqual(['€9', '€6', '€11']);
  expect(backend.takeCalls()).not.toContain(PRODUCTS);
});

test('a raise invalidates one product or a whole category, and a page on the other server follows', async () => {
  const [writer, reader] = [await open(example.a), await openLive(example, example.b.url)];
  expect(backend.takeCalls()).toEqual([PRODUCTS, STOCK, STOCK]);

  await click(writer, 'Raise Sencha');
  await expect.poll(() => pricesOn(reader)).toEqual(['€9', '€6', '€11']);
  expect(backend.takeCalls()).toEqual([LOAD_SENCHA, STOCK, RAISE_SENCHA]);

  await click(writer, 'Raise all tea');
  await expect.poll(() => pricesOn(reader)).toEqual(['€10', '€7', '€11']);
  expect(backend.takeCalls()).toEqual([`GET /products ${TEA}`, STOCK, `POST /raise-prices ${TEA}`]);

  await writer.reload();
  expect(await pricesOn(writer)).toEqual(['€10', '€7', '€11']);
  expect(backend.takeCalls()).toEqual([STOCK]);
});

test('a load that fails, and one that is slow, are tried again', async () => {
  backend.fail('/products', 2);
  backend.hold('/stock', 1);
  const page = await open(example.a);
  expect(await pricesOn(page)).toEqual(FIRST_PRICES);
  expect(await stockOn(page)).toEqual(STOCK_LEFT);
  expect(backend.takeCalls()).toEqual([PRODUCTS, PRODUCTS, PRODUCTS, STOCK, STOCK]);
  // The slow call was never answered, so it can only have been aborted.
  await expect.poll(backend.open).toEqual([]);
});

test.each(['fail', 'hold'] as const)(
  'after three calls that %s, only the missing product gets the fallback, which is not cached',
  async (fault) => {
    const page = await open(example.a);
    await click(page, 'Raise Sencha');
    backend.takeCalls();

    backend[fault]('/products');
    await page.reload();
    expect(await pricesOn(page)).toEqual(['Price unavailable', '€6', '€11']);
    expect(backend.takeCalls()).toEqual([LOAD_SENCHA, LOAD_SENCHA, LOAD_SENCHA, STOCK]);

    backend.heal();
    await page.goto(example.b.url);
    expect(await pricesOn(page)).toEqual(['€9', '€6', '€11']);
    expect(backend.takeCalls()).toEqual([LOAD_SENCHA, STOCK]);
  },
);

test('a change between the render and the connection reaches the page', async () => {
  const [writer, reader] = [await open(example.a), await openUnconnected(example, example.b.url)];
  backend.takeCalls();
  await click(writer, 'Raise Sencha');
  expect(await pricesOn(reader.page)).toEqual(FIRST_PRICES);

  await reader.connect();
  await expect.poll(() => pricesOn(reader.page)).toEqual(['€9', '€6', '€11']);
  expect(backend.takeCalls()).toEqual([LOAD_SENCHA, STOCK, RAISE_SENCHA]);
});

test('changes made while the socket was cut arrive with one render, and later ones follow', async () => {
  const [writer, reader] = [await open(example.a), await openLive(example, example.b.url)];
  backend.takeCalls();
  example.b.disconnect();
  await reaches(reader, 'Connecting');
  await click(writer, 'Raise Sencha');
  await click(writer, 'Raise Sencha');
  expect(await pricesOn(reader)).toEqual(FIRST_PRICES);

  example.b.reconnect();
  await expect.poll(() => pricesOn(reader)).toEqual(['€10', '€6', '€11']);
  expect(backend.takeCalls()).toEqual([LOAD_SENCHA, STOCK, RAISE_SENCHA, RAISE_SENCHA]);

  await click(writer, 'Raise Sencha');
  await expect.poll(() => pricesOn(reader)).toEqual(['€11', '€6', '€11']);
  expect(backend.takeCalls()).toEqual([LOAD_SENCHA, STOCK, RAISE_SENCHA]);
});

test('each server has one engine for its page and its routes, and a closed page leaves no subscription', async () => {
  const pages = [await openLive(example, example.a.url), await openLive(example, example.b.url)];
  for (const [index, page] of pages.entries()) {
    await click(page, 'Raise Mocha');
    for (const each of pages) await expect.poll(() => pricesOn(each)).toEqual(['€8', '€6', `€${12 + index}`]);
  }
  expect(await subscribedServers(example, 'catalog.changed')).toBe(2);
  // An engine has two connections, and the fifth is the one that asks.
  expect(await example.redis.call('INFO', 'clients')).toMatch(/^connected_clients:5\r$/m);

  for (const page of pages) await page.close();
  await expect.poll(() => subscribedServers(example, 'catalog.changed')).toBe(0);
});

test('Ctrl+C ends a server with an open page, which stays whole and catches up on another server', async () => {
  const server = await example.start();
  const page = await openLive(example, server.url);
  server.process.signal('SIGINT');
  await reaches(page, 'Connecting');
  await raiseSencha();
  await expect.poll(() => server.process.running).toBe(false);
  expect(await pricesOn(page)).toEqual(FIRST_PRICES);

  server.reconnect(example.a);
  await expect.poll(() => pricesOn(page)).toEqual(['€9', '€6', '€11']);
});

test("a refresh that is cut, gets a proxy's error or breaks off leaves the page whole, and is repeated", async () => {
  const page = await openLive(example, example.b.url);
  backend.hold('/stock');
  await raiseSencha();
  await expect.poll(backend.open).toContain('/stock');
  example.b.disconnect();
  await reaches(page, 'Connecting');
  backend.heal();

  const answers = [{ status: 502, body: 'Bad gateway' }, { body: '{"position":"' }];
  await page.route('**/shop', (route) =>
    answers.length ? route.fulfill(answers.shift()) : route.continue(),
  );
  example.b.reconnect();
  await reaches(page, 'Out of date');
  expect(await pricesOn(page)).toEqual(FIRST_PRICES);
  await reaches(page, 'Live');
  expect(await pricesOn(page)).toEqual(['€9', '€6', '€11']);
});

test.each(['fail', 'hold'] as const)(
  'a raise whose back-end calls %s is reported, and the page goes on',
  async (fault) => {
    const page = await openLive(example, example.b.url);
    backend[fault]('/raise-prices', 1);
    await page.getByRole('button', { name: 'Raise Mocha' }).click();
    await expect.poll(backend.calls).toContain('POST /raise-prices coffee/mocha');
    await raiseSencha();
    await expect.poll(() => pricesOn(page)).toEqual(['€9', '€6', '€11']);
    await failureOn(page).waitFor();

    await click(page, 'Raise Mocha');
    await expect.poll(() => pricesOn(page)).toEqual(['€9', '€6', '€12']);
    expect(await failureOn(page).count()).toBe(0);
  },
);

test('while packets are dropped the page says so and a raise fails, and afterwards it catches up', async () => {
  const page = await openLive(example, example.b.url);
  example.b.dropPackets();
  await page.getByRole('button', { name: 'Raise Mocha' }).click();
  await raiseSencha();
  await reaches(page, 'Connecting');
  await failureOn(page).waitFor();

  example.b.reconnect();
  await reaches(page, 'Live');
  // The browser may send the raise of Mocha again when its connection closes.
  expect((await pricesOn(page))[0]).toBe('€9');
});

test('the fallbacks go when the back end is back, without a change', async () => {
  backend.fail('/products');
  backend.fail('/stock');
  const page = await example.newPage();
  await page.goto(example.b.url);
  await reaches(page, 'Out of date');
  expect(await stockOn(page)).toEqual(Array(3).fill('Stock unknown'));

  backend.heal();
  await reaches(page, 'Live');
  expect([await pricesOn(page), await stockOn(page)]).toEqual([FIRST_PRICES, STOCK_LEFT]);
});

test('prices that change faster than the page loads show while they change', async () => {
  const page = await openLive(example, example.b.url);
  let price = 8;
  // Until the test has seen enough, two changes overtake each refresh.
  let isChanging = true;
  await page.route('**/shop', async (route) => {
    const response = await route.fetch();
    for (let count = 0; isChanging && count < 2; count++) await raiseSencha().then(() => price++);
    await route.fulfill({ response });
  });
  await raiseSencha().then(() => price++);
  await expect.poll(async () => Number((await pricesOn(page))[0]!.slice(1))).toBeGreaterThan(12);
  isChanging = false;
  await expect.poll(async () => (await pricesOn(page))[0] === `€${price}`).toBe(true);
  await page.unrouteAll({ behavior: 'wait' });
});

test('seven tabs can all write and follow', async () => {
  const tabs = await openTabs(example, example.b.url);
  await click(tabs[6]!, 'Raise Sencha');
  for (const tab of tabs) await expect.poll(() => pricesOn(tab)).toEqual(['€9', '€6', '€11']);
});

test('a raise whose answer was lost counts once when it is sent again, and one without a key is refused', async () => {
  const page = await openLive(example, example.b.url);
  await page.route(/shop\?path/, (route) => route.fetch().then(() => route.abort()), { times: 1 });
  await page.getByRole('button', { name: 'Raise Mocha' }).click();
  await failureOn(page).waitFor();
  await click(page, 'Raise Mocha');
  expect((await fetch(`${example.a.url}/shop?path=coffee`, { method: 'PATCH' })).status).toBe(400);
  await raiseSencha();
  await expect.poll(() => pricesOn(page)).toEqual(['€9', '€6', '€12']);
});

test('a raise that outwaits Redis succeeds and is shown afterwards, even if its server has died', async () => {
  const writer = await example.start();
  await raiseSencha(writer);
  const page = await openLive(example, example.b.url);
  await whileRedisIsAway(example, async () => {
    await click(page, 'Raise Mocha');
    await raiseSencha(writer);
    await writer.process.end('SIGKILL');
    await expect.poll(backend.overdue).toHaveLength(2);
  });
  await expect.poll(() => pricesOn(page)).toEqual(['€10', '€6', '€12']);
  await expect.poll(backend.overdue).toEqual([]);
  expect(await failureOn(page).count()).toBe(0);
});
