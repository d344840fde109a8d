import type { Page } from 'playwright-core';
import { expect, onTestFinished } from 'vitest';
import type { Example } from './harness';

/** Waits until the page's status line says this. */
export const reaches = (page: Page, status: 'Live' | 'Connecting' | 'Out of date') =>
  page.getByRole('status').getByText(status, { exact: true }).waitFor();

/**
 * Opens a page that can't connect to `/graphql` until `connect` is called, so that it makes no back-end calls after
 * its first render. `connect` also makes the test fail if the page is ever loaded again.
 */
export async function openUnconnected(example: Example, url: string) {
  const page = await example.newPage();
  let allow!: () => void;
  const allowed = new Promise<void>((resolve) => (allow = resolve));
  await page.route('**/graphql', (route) => allowed.then(() => route.continue()));
  let loads = 0;
  page.on('request', (request) => (loads += Number(request.isNavigationRequest())));
  // The page asks for the stream once its scripts have run, so its buttons work from then on.
  await Promise.all([page.waitForRequest('**/graphql'), page.goto(url)]);

  async function connect() {
    onTestFinished(() => expect(loads, 'loads of the page').toBe(1));
    allow();
    await reaches(page, 'Live');
  }
  return { page, connect };
}

/** Opens a page and waits until it hears of changes. The test fails if the page is ever loaded again. */
export async function openLive(example: Example, url: string) {
  const { page, connect } = await openUnconnected(example, url);
  await connect();
  return page;
}

/** Opens seven tabs, one more than the browser has connections for a host, and waits until all are live. */
export async function openTabs(example: Example, url: string) {
  const tabs = await example.newTabs(7);
  for (const tab of tabs) {
    await tab.goto(url);
    await reaches(tab, 'Live');
  }
  return tabs;
}

/** Tells a page that it is hidden or visible. In a headless browser every page is visible. */
export const setHidden = (page: Page, hidden: boolean) =>
  page.evaluate(`
    Object.defineProperty(document, 'hidden', { value: ${hidden}, configurable: true });
    document.dispatchEvent(new Event('visibilitychange'));
  `);

/**
 * Takes Redis away while `action` runs, and brings it back with its data. The topic's position is then what it was, so
 * only a publish can tell a page of a change.
 */
export async function whileRedisIsAway({ redis }: Example, action: () => Promise<void>) {
  await redis.call('SAVE');
  await redis.kill();
  await action().finally(() => redis.start());
}

/** The number of servers that are subscribed to a durable topic. */
export async function subscribedServers({ redis }: Example, topic: string) {
  const [, count] = await redis.call<[string, number]>('PUBSUB', 'NUMSUB', topic);
  return count;
}
