import { describe, expect, test } from 'vitest';
import { until } from '../../devkit/until';
import { firstCursor, serve } from '../support/resuming-reader';
import { durableEngine } from './durable-support';
import type { Rig } from './harness';

export function cursorProofs(rig: Rig) {
  /** A client has subscribed at one server between the events 1 and 2, and will come back to another. */
  async function leftEarlier() {
    const [first, topic, tag] = [durableEngine(rig), rig.topic(), rig.topic('member')];
    const second = rig.can.shared ? durableEngine(rig) : first;
    const open = (pubsub, tags = tag) => pubsub.asyncIterator(topic).guard({ tags, check: () => true });
    const beforeStart = await first.position(topic);
    await first.publish(topic, { n: 1 });
    const cursor = await firstCursor(open(first));
    await first.publish(topic, { n: 2 });
    /** Gives all that a client with a cursor is told, up to a new event. */
    async function comeBack(given: string, { tags = tag, request = {} } = {}) {
      const iterator = open(second, tags);
      const client = serve(iterator, given, request);
      await iterator.ready();
      await second.publish(topic, { n: 3 });
      while (!client.log.includes(3)) await client.read();
      await iterator.return();
      return client.log;
    }
    return { first, tag, cursor, beforeStart, comeBack };
  }
  const NOTHING_REPLAYED = ['ready', 'history-lost', 3];

  test("a cursor resumes on another server, whatever others' revocations have come between", async () => {
    const { first, cursor, comeBack } = await leftEarlier();
    await Promise.all([first.revoke(rig.topic('other')), first.revoke(rig.topic('another'))]);
    expect(await comeBack(cursor)).toEqual(['ready', 2, 3]);
  });

  test("an unsigned or altered cursor, or another subscription's, replays nothing", async () => {
    const { cursor, beforeStart, comeBack } = await leftEarlier();
    const [proof] = cursor.split('~');
    const altered = [
      beforeStart,
      `${proof}~${beforeStart}`,
      `${proof!.replace(/^2\.\w+-\w+/, '2.0-0')}~${beforeStart}`,
    ];
    for (const given of altered) expect(await comeBack(given)).toEqual(NOTHING_REPLAYED);
    for (const other of [{ tags: 'someone else' }, { request: { variables: { room: 2 } } }])
      expect(await comeBack(cursor, other)).toEqual(NOTHING_REPLAYED);
  });

  test('a cursor from before a revocation replays nothing, though access has been given again', async () => {
    const { first, tag, cursor, comeBack } = await leftEarlier();
    await first.revoke([rig.topic('other'), tag]);
    expect(await comeBack(cursor)).toEqual(NOTHING_REPLAYED);
  });

  describe.each([
    ['with a tag', { tags: 'room' }],
    ['without tags', {}],
  ])('a check %s', (_, tags) => {
    /** Two members have the same request and tags. Each has a cursor from before the event 1. */
    async function twoMembers() {
      const [first, topic] = [durableEngine(rig), rig.topic()];
      const second = rig.can.shared ? durableEngine(rig) : first;
      const open = (pubsub, check) =>
        pubsub.asyncIterator(topic).guard({ ...tags, check, recheckEvery: 100 });
      const [own, others] = await Promise.all([1, 2].map(() => firstCursor(open(first, () => true))));
      async function comeBack(cursor: string) {
        const iterator = open(second, () => true);
        const client = serve(iterator, cursor);
        await iterator.ready();
        await second.publish(topic, { n: 2 });
        while (!client.log.includes(2)) await client.read();
        await iterator.return();
        return client.log;
      }
      async function expectOnlyOwnCursorSpent() {
        // Whatever the first engine has sent before this is stored when it resolves.
        await first.revoke('nobody');
        await first.publish(topic, { n: 1 });
        expect(await comeBack(others!)).toEqual(['ready', 1, 2]);
        expect(await comeBack(own!)).toEqual(['ready', 'history-lost', 2]);
      }
      return { first, open, own, expectOnlyOwnCursorSpent };
    }

    test("that refuses a running subscription spends its earlier connections' cursors too", async () => {
      const { first, open, own, expectOnlyOwnCursorSpent } = await twoMembers();
      let isMember = true;
      const client = serve(
        open(first, () => isMember),
        own,
      );
      await until(() => client.log.includes('ready'));
      isMember = false;
      await expect(client.read()).rejects.toMatchObject({ code: 'REVOKED' });
      await expectOnlyOwnCursorSpent();
    });

    test('that refuses a client which resumes spends its cursor', async () => {
      const { first, open, own, expectOnlyOwnCursorSpent } = await twoMembers();
      await expect(
        serve(
          open(first, () => false),
          own,
        ).read(),
      ).rejects.toMatchObject({ code: 'REVOKED' });
      await expectOnlyOwnCursorSpent();
    });
  });
}
