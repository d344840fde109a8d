import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFile, mkdir, mkdtemp, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { Browser } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';
import { reservePort } from '../../devkit/ports';
import { startRedis } from '../../devkit/redis-server';
import { ROOT } from '../../devkit/run';
import { until } from '../../devkit/until';
import { read } from '../support/samples';
import { launchChromium } from './chromium';

const run = promisify(execFile);
const tutorial = read('docs/tutorial.md');

/** Makes the reader's folder: the files that the page says to save, and the packages that it says to install. */
async function createProject() {
  const dir = await mkdtemp(join(tmpdir(), 'tutorial-'));
  onTestFinished(() => rm(dir, { recursive: true }));

  const files = [...tutorial.matchAll(/^Save this as `(.+)`:\n\n```\w+\n([^]*?)^```/gm)];
  expect(files.map(([, name]) => name)).toEqual(['server.mjs', 'index.html', 'client.js']);
  for (const [, name, code] of files) await writeFile(join(dir, name!), code!);

  const built = join(dir, 'node_modules/graphql-redis-pubsub');
  await mkdir(built, { recursive: true });
  await copyFile(join(ROOT, 'package.json'), join(built, 'package.json'));
  await run(process.execPath, ['scripts/build.mjs', join(built, 'dist')], { cwd: ROOT });

  // The checkout's copies stand in for the registry's. npm adds the last two by itself.
  const named = /^npm install \S+ (.+)/m.exec(tutorial)![1]!.replace(/@\d+/g, '').split(' ');
  for (const name of [...named, 'ioredis', 'graphql-subscriptions']) {
    await symlink(join(ROOT, 'node_modules', name), join(dir, 'node_modules', name));
  }

  const bundle = /^npx esbuild (.+)/m.exec(tutorial)![1]!.split(' ');
  await run(join(ROOT, 'node_modules/.bin/esbuild'), bundle, { cwd: dir });
  return dir;
}

async function freePort() {
  const reserved = await reservePort();
  onTestFinished(() => reserved.release());
  return reserved.port;
}

async function startServer(dir: string, port: number, redisUrl: string) {
  const child = spawn(process.execPath, ['server.mjs', String(port)], {
    cwd: dir,
    env: { ...process.env, REDIS_URL: redisUrl },
  });
  const closed = once(child, 'close');
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  async function stop() {
    child.kill('SIGINT');
    await closed;
  }
  function address() {
    if (child.exitCode !== null) throw new Error(`The server ended:\n${output}`);
    return /Open (http\S+)/.exec(output)?.[1];
  }
  onTestFinished(stop);
  return { url: await until(address, 'the server to listen', 30_000), stop };
}

async function openTab(browser: Browser, url: string) {
  const page = await browser.newPage();
  await page.goto(url);
  const reaches = (state: string) => page.getByRole('status').getByText(state, { exact: true }).waitFor();
  await reaches('Connected');
  return {
    page,
    reaches,
    messages: () => page.getByRole('listitem').allTextContents(),
    async send(text: string) {
      await page.getByRole('textbox').fill(text);
      await page.getByRole('textbox').press('Enter');
      await page.getByText(text, { exact: true }).waitFor();
    },
  };
}

test("the tutorial's two servers share messages, and a tab catches up after its server restarts, or says that it can't", async () => {
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  const browser = await launchChromium();
  onTestFinished(() => browser.close());
  const [dir, portA, portB] = await Promise.all([createProject(), freePort(), freePort()]);
  const start = (port: number) => startServer(dir, port, redis.url);
  const [serverA, serverB] = await Promise.all([start(portA), start(portB)]);
  const [a, b] = await Promise.all([openTab(browser, serverA.url), openTab(browser, `${serverB.url}/?x=1`)]);

  await a.send('from A');
  await b.send('<b>from B</b>');
  const shared = ['from A', '<b>from B</b>'];
  await expect.poll(a.messages).toEqual(shared);
  await expect.poll(b.messages).toEqual(shared);

  // Redis is silent for longer than the publish waits, and then stores the message that was reported as failed.
  redis.freeze();
  await a.page.getByRole('textbox').fill('sent again');
  await a.page.getByRole('textbox').press('Enter');
  await a.page.getByRole('status').getByText('Failed').waitFor();
  redis.thaw();
  await b.page.getByText('sent again').waitFor();
  await a.page.getByRole('textbox').press('Enter');
  await a.reaches('Connected');
  shared.push('sent again');
  await expect.poll(b.messages).toEqual(shared);

  await serverB.stop();
  await b.reaches('Reconnecting');
  await a.send('missed 1');
  await a.send('missed 2');
  const restarted = await start(portB);
  await b.reaches('Connected');
  await a.send('live again');
  await expect.poll(b.messages).toEqual([...shared, 'missed 1', 'missed 2', 'live again']);

  await restarted.stop();
  await a.send('lost');
  await redis.call('FLUSHALL');
  await start(portB);
  const latest = async () => (await b.messages()).slice(6);
  await expect.poll(latest).toEqual(['Some messages may be missing here.']);
  await b.send('after the gap');
});
