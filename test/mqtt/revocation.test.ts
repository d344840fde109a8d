import { describe, expect, test, vi } from 'vitest';
import { admitted, expectAlive, follow, member, REVOCATIONS } from '../redis/faults/revocation-rig';
import { listen } from '../support/messages';
import { brokerAndRelay, clientOf, observedEngine, persistent, PROTOCOLS, takeDown } from './fault-rig';

describe.each(PROTOCOLS)('revocations on protocol %s', (_, version) => {
  test.each([
    ['clean', () => ({})],
    ['persistent', persistent],
  ])('count as lost in every gap of a %s session', async (_session, sessionOptions) => {
    const { broker, relay } = await brokerAndRelay();
    const client = clientOf(relay, version, sessionOptions());
    const { pubsub: here, gaps, gapOn } = observedEngine({ client });
    const there = observedEngine({ client: clientOf(broker, version) }).pubsub;
    const [ann, bob] = [await member(here, 'news', 'ann'), await member(here, 'news', 'bob')];
    const unchecked = await admitted(here, 'news', { tags: 'eve' });
    const reconnect = await takeDown(client, relay);
    ann.remove();
    await there.revoke('ann');
    reconnect();
    await expectAlive(there, 'news', bob);
    expect([await ann.ended(), await unchecked.ended()]).toEqual(['REVOKED', 'REVOKED']);
    expect([ann.got, unchecked.got]).toEqual([[], []]);
    expect(bob.check).toHaveBeenCalledTimes(2);
    await gapOn('news');
    expect(gaps()).toEqual(['news']);
  });

  test("travel at QoS 1, unseen by the application's callbacks and wildcards", async () => {
    const { broker } = await brokerAndRelay();
    const callbacks = {
      publishOptions: vi.fn((_topic) => ({ qos: 0 })),
      subscribeOptions: vi.fn((_topic) => ({ qos: 0 })),
      onMQTTSubscribe: vi.fn(),
    };
    const [client, otherClient] = [clientOf(broker, version), clientOf(broker, version)];
    const packets: any[] = [];
    client.on('message', (_topic, _body, packet) => packets.push(packet));
    const here = observedEngine({ client, prefix: 'app/', ...callbacks }).pubsub;
    const there = observedEngine({ client: otherClient, prefix: 'app/', ...callbacks }).pubsub;
    const ann = await admitted(here, 'news', { tags: 'ann' });
    const bob = await admitted(here, 'news', { tags: 'bob' });
    await there.revoke('ann');
    expect(await ann.ended()).toBe('REVOKED');
    expect(packets.at(-1)).toMatchObject({ topic: `app/${REVOCATIONS}`, qos: 1, retain: false });

    const everything = await listen(here, '#');
    await there.revoke('bob');
    expect(await bob.ended()).toBe('REVOKED');
    await there.publish('news', 'hello');
    expect(await everything.got(1)).toEqual(['hello']);
    for (const callback of Object.values(callbacks)) {
      expect(callback).toHaveBeenCalled();
      expect(JSON.stringify(callback.mock.calls)).not.toContain(REVOCATIONS);
    }
  });

  test.each([
    ['', 'SUBSCRIBE_REFUSED'],
    [`topic write ${REVOCATIONS}`, 'SUBSCRIBE_REFUSED'],
    [`topic readwrite ${REVOCATIONS}`, 'REVOKED'],
  ])('need an ACL that lets them through: %j gives %s', async (rule, code) => {
    const { broker } = await brokerAndRelay({
      config: ['acl_file acl'],
      files: { acl: `topic readwrite news\n${rule}\n` },
    });
    const isAllowed = code === 'REVOKED';
    const client = clientOf(broker, version);
    const { pubsub } = observedEngine({ client, publishTimeout: isAllowed ? undefined : 500 });
    const ann = follow(pubsub, 'news', { tags: 'ann', check: () => true });
    if (isAllowed) {
      await ann.iterator.ready();
      await observedEngine({ client: clientOf(broker, version) }).pubsub.revoke('ann');
    }
    expect(await ann.ended()).toBe(code);
    if (!isAllowed) expect(ann.error.message).toContain(`publish and read "${REVOCATIONS}"`);
  });
});
