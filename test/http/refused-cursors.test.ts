import { expect, onTestFinished, test, vi } from 'vitest';
import { until } from '../../devkit/until';
import { TagTopic } from '../../src/tags/tag-topic';
import { overHttp, serve, SSE, TICK } from './rig';

const RESUME = { version: 1, patches: true };

/** The two ways in which a request carries a cursor. */
const REQUESTS = {
  extensions: (url: string, cursor?: string, headers = {}) =>
    overHttp(url, SSE, { ...TICK, extensions: { resume: { ...RESUME, cursor } } }, headers),
  'Last-Event-ID': (url: string, cursor: string, headers = {}) =>
    overHttp(url, SSE, TICK, { ...headers, 'last-event-id': cursor }),
};

/** Everyone has the same tags. Each of two members has a cursor from before the event 1. */
async function twoMembers(tags: object) {
  const guard = ({ connectionParams }) => ({ ...tags, check: () => !connectionParams.removed });
  const rig = await serve({ guard });
  const join = async () => {
    const client = overHttp(rig.url, SSE, TICK);
    return await until(() => client.lastId).finally(client.leave);
  };
  const [own, others] = [await join(), await join()];
  await rig.publish(1);
  return { ...rig, own, others };
}

async function firstAnswer(url: string, cursor: string) {
  const client = REQUESTS['Last-Event-ID'](url, cursor);
  return await until(() => client.ticks[0] ?? client.code);
}

test.each([
  ['extensions', { tags: 'team:1' }],
  ['extensions', {}],
  ['Last-Event-ID', { tags: 'team:1' }],
])('a check that refuses a request spends only the cursor in its %s, with %o', async (name, tags) => {
  const { url, own, others } = await twoMembers(tags);
  expect((await REQUESTS[name](url, own, { removed: 'yes' }).ended()).status).toBe(403);
  expect([await firstAnswer(url, own), await firstAnswer(url, others)]).toEqual(['HISTORY_LOST', '1']);
});

test('refused requests store one revocation for a signed cursor, and none for any other', async () => {
  const { url, own } = await twoMembers({ tags: 'team:1' });
  const publish = vi.spyOn(TagTopic.prototype, 'publish');
  onTestFinished(() => publish.mockRestore());
  const id = own.split('.')[3]!;
  const altered = ['', 'team:1', `!${id.slice(1)}`, id.slice(0, -1)].map((text) => own.replace(id, text));
  for (const cursor of ['none', ...altered, own, own, own.replace('~', 'a~')])
    await REQUESTS.extensions(url, cursor, { removed: 'yes' }).ended();
  expect(publish.mock.calls.map(([body]) => JSON.parse(body as string).tags)).toEqual([[id]]);
});
