import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import type { BrowserContext } from 'playwright-core';
import { expect, inject, onTestFinished } from 'vitest';
import { installExample, NO_TELEMETRY } from '../../devkit/install-example';
import { reservePort } from '../../devkit/ports';
import { createWorkspace } from '../../devkit/process';
import { startRedis } from '../../devkit/redis-server';
import { startRelay } from '../../devkit/relay';
import { ROOT } from '../../devkit/run';
import { until } from '../../devkit/until';
import { launchChromium } from '../browser/chromium';

const HOST = '127.0.0.1';

/** What `startExample` gives. */
export type Example = Awaited<ReturnType<typeof startExample>>;
/** One running server of an example. */
export type Instance = Awaited<ReturnType<typeof startInstance>>;

/** Options of `startExample`. */
export interface ExampleOptions {
  /** The arguments of `node` that start one built server, in the example's folder: `['dist/server.js']`. */
  args: string[];
  /** More variables for the servers. They always get `HOST`, `PORT`, `REDIS_URL` and `NODE_ENV`. */
  env?: Record<string, string>;
}

/**
 * Installs examples/<name> with the packed package and runs its `build` script. Then it starts a Redis, two servers
 * and Chromium. Call it in `beforeAll`, and call `stop` in `afterAll`.
 */
export async function startExample(name: string, { args, env }: ExampleOptions) {
  const dir = join(ROOT, '.cache/frameworks', name);
  await installExample(name, inject('tarball'), dir);
  const cleanups: (() => Promise<unknown>)[] = [];
  async function stop() {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  }

  try {
    const redis = await startRedis();
    cleanups.push(() => redis.stop());
    const start = (more?: Record<string, string>) =>
      startInstance(dir, args, { REDIS_URL: redis.url, ...env, ...more }, cleanups);
    const [a, b] = [await start(), await start()];
    const browser = await launchChromium();
    cleanups.push(() => browser.close());

    /**
     * Opens a blank page with an HTTP cache of its own, until the test ends. The test fails if the page throws, or
     * asks for anything but loopback. Don't call `page.route`, because that turns the browser's cache off.
     */
    async function newPage(context?: BrowserContext) {
      const page = await (context ?? browser).newPage();
      page.setDefaultTimeout(20_000);
      const faults: string[] = [];
      page.on('pageerror', (error) => faults.push(`The page threw: ${error.message}`));
      page.on('request', (request) => {
        const { protocol, hostname, href } = new URL(request.url());
        if (protocol.startsWith('http') && ![HOST, 'localhost'].includes(hostname))
          faults.push(`The page asked for ${href}`);
      });
      onTestFinished(async () => {
        await page.close();
        expect(faults).toEqual([]);
      });
      return page;
    }

    /** Opens blank tabs of one browser profile, which share its connections. */
    async function newTabs(count: number) {
      const context = await browser.newContext();
      onTestFinished(() => context.close());
      return Promise.all(Array.from({ length: count }, () => newPage(context)));
    }

    return { dir, redis, a, b, start, newPage, newTabs, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

/** Starts one server behind a relay. It adds its cleanups as it goes, so that a failed start leaves nothing. */
async function startInstance(
  dir: string,
  args: string[],
  env: Record<string, string>,
  cleanups: (() => Promise<unknown>)[],
) {
  const { port, release } = await reservePort();
  cleanups.push(release);
  const workspace = await createWorkspace();
  cleanups.push(() => workspace.remove());
  const variables = { ...NO_TELEMETRY, NODE_ENV: 'production', HOST, PORT: port, ...env };
  const child = await workspace.run('/bin/sh', [
    '-c',
    'cd "$0" && exec env "$@"',
    dir,
    ...Object.entries(variables).map(([key, value]) => `${key}=${value}`),
    process.execPath,
    ...args,
  ]);
  cleanups.push(() => child.end('SIGKILL'));

  const output = () => readFileSync(workspace.log, 'utf8');
  function isListening() {
    if (!child.running) throw new Error(`The server ended as it started:\n${output()}`);
    return acceptsConnections(port);
  }
  await until(isListening, `the server in ${dir} to listen`, 60_000);
  const relay = await startRelay({ host: HOST, port });
  cleanups.push(() => relay.stop());

  return {
    /** The server's origin, through the relay. */
    url: `http://${HOST}:${relay.port}`,
    /** The server's own origin, which `disconnect` doesn't affect. */
    directUrl: `http://${HOST}:${port}`,
    process: child,
    /** All that the server has printed. */
    output,
    /** Gives a function that lists the matching lines that the server has printed since this call. */
    watch(pattern: RegExp) {
      const start = output().length;
      return () =>
        output()
          .slice(start)
          .split('\n')
          .filter((line) => pattern.test(line));
    },
    /** Cuts every connection to `url`, and leaves new ones unanswered until `reconnect`. */
    disconnect() {
      relay.vanish();
      relay.cut();
    },
    /** Drops every packet to and from `url`, and closes nothing. */
    dropPackets: () => relay.vanish(),
    /** Lets new connections work after `dropPackets`. The old ones stay silent. */
    heal: () => relay.heal(),
    /** Lets connections to `url` work again. With `other`, they reach that server, as behind a load balancer. */
    reconnect(other?: { directUrl: string }) {
      relay.retarget({ host: HOST, port: other ? Number(new URL(other.directUrl).port) : port });
      relay.heal();
      relay.cut();
    },
  };
}

/** Sends no request, so that a server has made no back-end call when the first test begins. */
function acceptsConnections(port: number) {
  return new Promise<boolean>((resolve) => {
    const socket = connect(port, HOST);
    socket.once('error', () => resolve(false));
    socket.once('connect', () => {
      socket.destroy();
      resolve(true);
    });
  });
}
