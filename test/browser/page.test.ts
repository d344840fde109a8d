import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createClient } from 'graphql-ws';
import { Redis } from 'ioredis';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { STORY } from '../../examples/chat/story';
import { launchChromium, type Pane, paneOf } from './chromium';
import { serveDemo } from './demo-process';

/** A pane's subscriptions to messages and typing. `stats()` doesn't count a watcher of presence. */
const SUBSCRIPTIONS = '2';

let browser: Browser;
beforeAll(async () => {
  browser = await launchChromium();
});
afterAll(() => browser?.close());

async function open(url: string, width = 1100) {
  const page = await browser.newPage({ viewport: { width, height: 700 } });
  const [errors, requests]: [string[], string[]] = [[], []];
  page.on('pageerror', (error) => errors.push(error.message));
  page.on('console', (line) => line.text().includes('Content Security') && errors.push(line.text()));
  page.on('request', (request) => requests.push(request.url()));
  page.on('websocket', (socket) => requests.push(socket.url()));
  onTestFinished(async () => {
    await page.close();
    expect(errors).toEqual([]);
  });
  await page.goto(url);
  const [a, b] = [paneOf(page, 'A'), paneOf(page, 'B')];
  await Promise.all([a.reaches('live'), b.reaches('live')]);
  // Several tests share a demo, and a pane starts with the messages so far.
  await Promise.all([a.ignoreLines(), b.ignoreLines()]);
  return { page, a, b, requests, restart: page.getByRole('button', { name: 'Restart Redis' }) };
}

async function openOwn(args: string[], env = {}) {
  const demo = await serveDemo(args, env);
  onTestFinished(() => demo.stop());
  return { demo, ...(await open(demo.url)) };
}

/** Presses keys until the other pane says who is typing. A first key may come before that pane has subscribed. */
function typeUntilSeen(typist: Pane, watcher: Pane) {
  return until(() => typist.input.press('x').then(watcher.typing), 'the typing to show');
}

/** How many messages the history of the page's room holds. */
async function storedMessages(redis: Redis) {
  const [, [key]] = await redis.scan(0, 'MATCH', '*room.page*', 'COUNT', 1_000, 'TYPE', 'stream');
  return redis.xlen(key!);
}

test('a missing Chromium fails with instructions', () => {
  expect(() => launchChromium({ PATH: __dirname })).toThrow(/apt-get install chromium.*CHROMIUM_BIN/);
});

describe('on the Redis that the demo starts', () => {
  let demo: Awaited<ReturnType<typeof serveDemo>>;
  beforeAll(async () => {
    demo = await serveDemo();
  });
  afterAll(() => demo?.stop());

  test('marks exactly the missed messages as replayed, while presence and stats() stay live', async () => {
    const { a, b, requests } = await open(demo.url);
    await a.say('before');
    await b.shows('before');
    await expect.poll(() => b.stat('subscriptions')).toBe(SUBSCRIPTIONS);
    for (const pane of [a, b]) await expect.poll(pane.present).toEqual(['Alice', 'Bob']);
    await b.drop();
    await expect.poll(() => b.stat('subscriptions')).toBe('0');
    await expect.poll(a.present).toEqual(['Alice']);
    expect(await b.present()).toEqual([]);
    await a.say('one');
    await a.say('two');
    expect(await b.lines()).toEqual(['before']);
    await b.restore();
    await a.say('after');
    await expect.poll(b.lines).toEqual(['before', 'one [replayed]', 'two [replayed]', 'after']);
    expect(await a.lines()).toEqual(['before', 'one', 'two', 'after']);
    for (const pane of [a, b]) await expect.poll(pane.present).toEqual(['Alice', 'Bob']);
    // Typing and presence have no history, which is no reason to refetch.
    expect(await b.root.locator('.note').textContent()).toBe('');

    await b.drop();
    await b.restore();
    await a.say('nothing missed');
    await expect.poll(async () => (await b.lines()).slice(4)).toEqual(['nothing missed']);
    expect(new Set(requests.map((url) => new URL(url).hostname))).toEqual(new Set(['127.0.0.1']));
  });

  test('a pane switches to server-sent events, replays there, and keeps its newest line in view', async () => {
    const { page, a, b, requests } = await open(demo.url);
    await b.switchTo('sse');
    await b.reaches('live');
    requests.length = 0;
    await b.say('over HTTP');
    await expect.poll(() => b.stat('subscriptions')).toBe(SUBSCRIPTIONS);
    await b.drop();
    await expect.poll(a.present).toEqual(['Alice']);
    // Each of these wraps once more when it gets its badge.
    const missed = [1, 2, 3, 4].map((n) => `${n}: ${STORY.slice(0, 190 + 20 * n).trim()}`);
    for (const text of missed) await a.say(text);
    await b.restore();
    await a.say('in view');
    await expect
      .poll(b.lines)
      .toEqual(['over HTTP', ...missed.map((text) => `${text} [replayed]`), 'in view']);
    await expect.poll(b.present).toEqual(['Alice', 'Bob']);
    expect(requests.filter((url) => url.startsWith('ws:'))).toEqual([]);
    expect(await b.hiddenBelow()).toBe(0);
    await page.setViewportSize({ width: 800, height: 700 });
    expect(await b.hiddenBelow()).toBe(0);

    // A user who has scrolled up is left there.
    await b.root.getByText('over HTTP').scrollIntoViewIfNeeded();
    const top = async () =>
      (await b.root.getByText('over HTTP').boundingBox())!.y - (await b.root.boundingBox())!.y;
    const before = await top();
    await a.say('out of view');
    await b.shows('out of view');
    expect(await b.hiddenBelow()).toBeGreaterThan(0);
    expect(await top()).toBeCloseTo(before, -1);
  });

  test('tabs of one browser hold more than six event streams to a server', async () => {
    const context = await browser.newContext();
    onTestFinished(() => context.close());
    const panes: Pane[] = [];
    for (const name of ['C', 'D', 'E']) {
      const tab = await context.newPage();
      await tab.goto(`${demo.url}?a=${name}&transportA=sse`);
      panes.push(paneOf(tab, 'A'));
    }
    for (const pane of panes) await pane.reaches('live');
    await panes[0]!.say('to three tabs');
    for (const pane of panes) await pane.shows('to three tabs');
  });

  test('a reply survives a reload, a cut and a switch of transport, and another is stopped from the other server', async () => {
    const { page, a, b } = await open(`${demo.url}?transportB=sse`);
    const hasBegun = (pane: Pane) =>
      expect.poll(async () => (await pane.reply()).words).toMatch(/^Once there/);
    await a.write('/story');
    await hasBegun(b);
    await page.reload();
    await Promise.all([hasBegun(a), hasBegun(b)]);
    expect(await b.root.getByRole('combobox').inputValue()).toBe('sse');
    await b.drop();
    expect((await b.reply()).ending).toBe('Writing…');
    await a.switchTo('sse');
    await b.restore();
    for (const pane of [a, b]) await expect.poll(pane.reply).toEqual({ words: STORY, ending: 'Finished.' });
    expect(await b.hiddenBelow()).toBe(0);

    await a.switchTo('ws');
    await a.write('/story');
    await b.root.getByRole('button', { name: 'Stop' }).waitFor();
    await hasBegun(b);
    await b.root.getByRole('button', { name: 'Stop' }).click();
    await b.shows('Stopped by Bob.');
    const stopped = await b.reply();
    expect(STORY.slice(0, -1).startsWith(stopped.words)).toBe(true);
    await page.reload();
    await a.shows('Finished.');
    for (const pane of [a, b]) await expect.poll(pane.reply).toEqual(stopped);
  });

  test('a new page starts with the messages so far', async () => {
    await (await open(demo.url)).a.say('from an earlier page');
    const { b } = await open(demo.url);
    expect(await b.root.locator('.log li').last().textContent()).toBe('AAlice from an earlier page');
  });

  test('history survives a restart of Redis', async () => {
    const { page, a, b, restart } = await open(demo.url);
    await b.drop();
    await a.say('before the restart');
    await restart.click();
    await a.shows('Redis disconnected');
    await a.say('during the restart');
    await page.getByText('Redis is back').waitFor();
    await b.restore();
    await expect.poll(b.lines).toEqual(['before the restart [replayed]', 'during the restart [replayed]']);
    for (const pane of [a, b]) await expect.poll(pane.present).toEqual(['Alice', 'Bob']);
    expect(demo.output()).toContain('Restarted Redis');
  });

  test.each(['ws', 'sse'] as const)(
    'a user on %s who is removed from the other server is told, gets nothing, and stays out until they rejoin',
    async (transport) => {
      const { page, a, b } = await open(`${demo.url}?transportB=${transport}`);
      await expect.poll(a.present).toEqual(['Alice', 'Bob']);
      await a.remove('Bob');
      await b.reaches('removed');
      await expect.poll(a.present).toEqual(['Alice']);
      expect(await b.root.getByRole('alert').textContent()).toContain('You were removed from the room');
      expect(await b.input.isEditable()).toBe(false);
      await expect.poll(() => b.stat('subscriptions')).toBe('0');
      await a.say(`without Bob on ${transport}`);
      expect(await b.lines()).toEqual([]);

      await b.rejoin();
      expect(await b.root.getByRole('alert').textContent()).toBe('');
      await expect.poll(a.present).toEqual(['Alice', 'Bob']);
      const lines = [`without Bob on ${transport}`, `back on ${transport}`];
      await b.say(lines[1]!);
      await expect.poll(a.lines).toEqual(lines);

      // The revocation finds no subscription now, so it is `check` that refuses the replay.
      await b.drop();
      await a.remove('Bob');
      await a.say(`not replayed on ${transport}`);
      await b.restore('removed');
      expect(await b.lines()).toEqual(lines);

      await page.reload();
      await Promise.all([a.reaches('live'), b.reaches('removed')]);
      await b.switchTo(transport === 'ws' ? 'sse' : 'ws');
      await b.reaches('removed');
      expect(await b.lines()).toEqual([]);
      await b.rejoin();
    },
  );

  test('shows who is typing, until they send or have been gone for a while', async () => {
    const { page, a, b } = await open(demo.url);
    // With the page's timers stopped, only the server can take the line down.
    await page.clock.pauseAt(Date.now() + 60_000);
    expect(await typeUntilSeen(a, b)).toBe('Alice is typing…');
    expect(await a.typing()).toBe('');
    await a.input.press('Enter');
    await expect.poll(b.typing).toBe('');

    expect(await typeUntilSeen(b, a)).toBe('Bob is typing…');
    await b.drop();
    await page.clock.runFor(2_500);
    expect(await a.typing()).toBe('');
  });

  test('shows markup in a name or a message as text, and bounds a message and the list', async () => {
    const name = '<img alt="&amp;"><b>';
    const { page, a, b } = await open(`${demo.url}?a=${encodeURIComponent(name)}`);
    expect(await typeUntilSeen(a, b)).toBe(`${name} is typing…`);
    await expect.poll(b.present).toContain(name);
    expect(await page.locator('b, img').count()).toBe(0);
    const markup = '<b>bold</b> &amp; <img alt="picture">';
    await a.say(markup);
    await expect.poll(b.lines).toEqual([markup]);
    expect(await b.root.locator('.author').last().textContent()).toBe(name);
    expect(await page.locator('b, img').count()).toBe(0);

    await a.write('x'.repeat(300));
    await expect.poll(b.lines).toEqual([markup, 'x'.repeat(280)]);

    const client = createClient({
      url: /Server A is at (\S+)/.exec(demo.output())![1]!,
      webSocketImpl: WebSocket,
      connectionParams: { name },
      lazyCloseTimeout: 5_000,
    });
    onTestFinished(() => client.dispose());
    for (let i = 0; i < 205; i++) {
      await client
        .iterate({ query: `mutation { send(room: "page", text: "line ${i}", key: "${i}") { id } }` })
        .next();
    }
    await expect.poll(b.lines).toEqual(Array.from({ length: 200 }, (_, i) => `line ${i + 5}`));
  });

  test('works by keyboard alone on a narrow screen', async () => {
    const { page, a, b } = await open(demo.url, 320);
    const press = async (...keys: string[]) => {
      for (const key of keys) await page.keyboard.press(key);
    };
    const word = 'w'.repeat(80);
    await press('Tab', 'Tab', 'Enter');
    await a.reaches('offline');
    await press('Tab', 'Tab', 'Tab', 'k', 'Enter');
    await a.shows('Restore the connection to send.');
    await press(...Array<string>(6).fill('Tab'));
    await page.keyboard.insertText(word);
    await press('Enter');
    await b.shows(word);
    await press(...Array<string>(9).fill('Shift+Tab'), 'Space');
    await expect.poll(a.lines).toEqual([`${word} [replayed]`]);
    expect(await a.input.inputValue()).toBe('k');
    for (const box of await page.locator('html, .log').all()) {
      expect(await box.evaluate((element) => element.scrollWidth - element.clientWidth)).toBe(0);
    }
  });
});

test('with REDIS_URL, offers no restart, shows that it is catching up, and refetches lost history', async () => {
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  const admin = new Redis(redis.url);
  onTestFinished(() => admin.disconnect());
  const { demo, page, a, b, restart } = await openOwn([], { REDIS_URL: redis.url });
  expect(await restart.isDisabled()).toBe(true);
  expect(await page.locator('#restart-note').textContent()).toMatch(/Unavailable.*REDIS_URL/);
  await a.say('before');
  await b.shows('before');

  // The publishers keep their connections, and the subscribers can't get theirs back.
  await admin.config('SET', 'maxclients', '1');
  await admin.call('CLIENT', 'KILL', 'TYPE', 'pubsub');
  await b.drop();
  await a.write('one');
  await a.write('two');
  await expect.poll(() => storedMessages(admin)).toBe(3);
  await b.restore('catching up');
  // Only the subscription to typing counts. The one that resumes joins its topic once its guard has admitted it.
  await expect.poll(() => b.stat('subscriptions')).toBe('1');
  expect([await b.state(), await b.lines()]).toEqual(['catching up', ['before']]);
  await admin.config('SET', 'maxclients', '100');
  await Promise.all([a.shows('two'), b.reaches('live')]);
  await a.say('after');
  await expect.poll(b.lines).toEqual(['before', 'one [replayed]', 'two [replayed]', 'after']);
  expect(await a.lines()).toEqual(['before', 'one', 'two', 'after']);
  expect(await page.getByText('the pane refetched').count()).toBe(0);

  await b.drop();
  await a.say('flushed');
  await admin.flushall();
  await b.restore();
  await b.root.getByText('(history-lost), so the pane refetched').waitFor();
  await b.say('live again');
  expect((await b.lines()).slice(4)).toEqual(['flushed [refetched]', 'live again']);
  // The other pane never lost its socket, and goes on too.
  await a.shows('live again');
  for (const pane of [a, b]) await expect.poll(pane.present).toEqual(['Alice', 'Bob']);

  // Redis refuses the revocation each time, so only the guard's own recheck can end the subscriptions.
  const carol = await open(`${demo.url}?b=Carol`);
  await admin.config('SET', 'maxmemory', '1');
  await carol.a.remove('Carol');
  await carol.a.root.getByText('Not confirmed').waitFor();
  await carol.b.reaches('removed');
  await admin.config('SET', 'maxmemory', '0');

  // A reply whose server dies says so, on both transports.
  const other = await open(`${demo.url}?transportB=sse`);
  await a.write('/story');
  for (const pane of [b, other.b]) await expect.poll(async () => (await pane.reply()).words).toMatch(/^Once/);
  process.kill(Number(/Server A .*pid (\d+)/.exec(demo.output())![1]), 'SIGKILL');
  await a.reaches('offline');
  for (const pane of [b, other.b]) await pane.shows('Cut short: the rest did not arrive.');
});

test('a message whose answer was lost is stored once when it is sent again', async () => {
  const { demo, page, a, b } = await openOwn([]);
  await page.addInitScript(`
    const send = window.fetch;
    let hasLostOne = false;
    window.fetch = async (url, init) => {
      const response = await send(url, init);
      if (hasLostOne || !init?.body?.includes('send(')) return response;
      hasLostOne = true;
      await response.text();
      throw new TypeError('The answer was lost');
    };
  `);
  await page.goto(`${demo.url}?transportA=sse`);
  await Promise.all([a.reaches('live'), b.reaches('live')]);
  await a.write('once');
  await a.root.getByText('Not confirmed').waitFor();
  await a.input.press('Enter');
  await a.write('once');
  await a.say('last');
  await expect.poll(b.lines).toEqual(['once', 'once', 'last']);
});

test('with --mqtt, refetches what it missed, removes a user, and notices the demo stopping', async () => {
  const { demo, page, a, b, restart } = await openOwn(['--mqtt']);
  expect(await restart.isDisabled()).toBe(true);
  expect(await page.locator('#about').textContent()).toContain('Replay is unavailable');
  await a.shows('Presence is unavailable on MQTT.');
  await b.drop();
  await a.say('missed');
  await b.restore();
  await a.say('back');
  await expect.poll(b.lines).toEqual(['missed [refetched]', 'back']);
  await b.root.getByText('(not-resumable), so the pane refetched').waitFor();
  await a.write('/story');
  await a.root.getByText('A reply needs history').waitFor();
  await a.remove('Bob');
  await b.reaches('removed');
  await demo.stop();
  await a.reaches('offline');
  await a.shows('Server unreachable');
});

test('without Redis, replays from memory and says so', async () => {
  const empty = await mkdtemp(join(tmpdir(), 'no-programs-'));
  onTestFinished(() => rm(empty, { recursive: true }));
  const env = { PATH: empty, CONDA_CACHE_DIR: empty, REDIS_SERVER_BIN: '', NO_CONTAINERS: '1' };
  const { page, a, b, restart } = await openOwn([], env);
  expect(await restart.isDisabled()).toBe(true);
  expect(await page.locator('#about').textContent()).toContain('No Redis was found');
  await expect.poll(a.present).toEqual(['Alice', 'Bob']);
  await b.drop();
  await expect.poll(a.present).toEqual(['Alice']);
  await a.say('missed');
  await b.restore();
  await a.say('back');
  await expect.poll(b.lines).toEqual(['missed [replayed]', 'back']);
});
