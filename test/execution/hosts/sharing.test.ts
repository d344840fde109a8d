import { GraphQLError } from 'graphql';
import { describe, expect, test } from 'vitest';
import { until } from '../../../devkit/until';
import { byTenant, HOSTS, latch, nothingSubscribed, start, tick } from './rig';

const alphabetically = (a, b) => a.localeCompare(b);

describe.each(HOSTS)('%s', (host) => {
  test('executes an event once for each scope, and keeps scopes apart', async () => {
    const rig = await start(host, { sharing: byTenant });
    const users = ['a1', 'b1', 'a2', 'b2', 'a3'];
    const clients = await rig.join(users);
    for (const n of [1, 2]) await rig.publish(n, clients);
    expect(clients.map(({ results }) => results)).toEqual(users.map(([t]) => [tick(1, t), tick(2, t)]));
    expect(rig.executed.map(([tenant]) => tenant).sort(alphabetically)).toEqual(['a', 'a', 'b', 'b']);
    expect(rig.opened).toEqual(users);
  });

  test.each([
    ['no scope', {}],
    ['a scope that gives undefined', { scope: () => undefined }],
  ])('with %s, gives and executes what the stock server does', async (_, sharing) => {
    async function play(options) {
      const rig = await start(host, options);
      const clients = await rig.join(['a1', 'a2'], () => 'subscription { tick { n broken } }');
      await rig.publish(1, clients);
      return {
        results: clients.map(({ results }) => results),
        executed: [...rig.executed].sort(alphabetically),
      };
    }
    const ours = await play({ sharing });
    expect(ours.executed).toEqual(['a1', 'a2']);
    expect(ours).toEqual(await play({}));
  });

  test('refuses a subscriber as the stock server does, and serves the others', async () => {
    async function play(sharing) {
      const onOpen = ({ user }) => user === 'a2' && Promise.reject(new GraphQLError('Forbidden'));
      const rig = await start(host, { sharing, onOpen });
      const [allowed] = await rig.join(['a1']);
      const refused = rig.connect('a2');
      await until(() => refused.ended);
      await rig.publish(1, [allowed]);
      return [allowed.results, refused.results, refused.error];
    }
    const ours = await play(byTenant);
    expect(ours).toMatchObject([[tick(1)], [{ errors: [{ message: 'Forbidden' }] }], undefined]);
    expect(ours).toEqual(await play(undefined));
  });

  test('serves the others when the client whose context is executing leaves', async () => {
    const { passed, open } = latch();
    const rig = await start(host, { sharing: byTenant, onExecute: () => passed });
    const users = ['a1', 'a2', 'a3'];
    const clients = await rig.join(users);
    await rig.publish(1);
    const [leader] = clients.splice(users.indexOf(await until(() => rig.executed[0])), 1);
    await leader.leave();
    await until(() => rig.pubsub.stats().subscriptions === 2);
    open();
    await until(() => clients.every(({ results }) => results.length === 1));
    await rig.publish(2, clients);
    for (const client of clients) expect(client.results).toEqual([tick(1), tick(2)]);
    expect(leader.results).toEqual([]);
    expect(rig.executed).toHaveLength(2);
    for (const client of clients) await client.leave();
    await nothingSubscribed(rig);
  });

  test('leaves nothing subscribed for a client that left while its subscribe resolver was pending', async () => {
    const { passed, open } = latch();
    const rig = await start(host, { sharing: byTenant, onOpen: ({ user }) => user === 'a1' && passed });
    const early = rig.connect('a1');
    await until(() => rig.opened.length === 1);
    const [other] = await rig.join(['a2']);
    await early.leave();
    open();
    await rig.publish(1, [other]);
    expect(other.results).toEqual([tick(1)]);
    expect(rig.executed).toEqual(['a2']);
    await other.leave();
    await nothingSubscribed(rig);
  });

  test('completes every client when the source ends', async () => {
    const rig = await start(host, { sharing: byTenant });
    const clients = await rig.join(['a1', 'a2']);
    await rig.pubsub.close({ endIterators: true });
    await until(() => clients.every(({ ended }) => ended));
    expect(clients.map(({ error }) => error)).toEqual([undefined, undefined]);
  });
});
