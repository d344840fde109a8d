// What presence promises on every engine and topology.
import { describe, expect, it, vi } from 'vitest';
import { until } from '../../devkit/until';
import { withFilter } from '../../src';
import { createPresence } from '../../src/presence';
import { type Harness, useHarness } from '../contract/harness';
import { deferred, DONE, isPending, range, rejection } from '../support/messages';
import { follow, idsOf, join } from './rig';

export function presenceContract(harness: Harness) {
  describe(`presence on ${harness.name}`, () => {
    const rig = useHarness(harness);

    /** Two servers. In memory they are two presences of one engine. */
    function servers(options = {}) {
      const pubsub = rig.engine(options);
      const other = rig.can.shared ? rig.engine(options) : pubsub;
      // Heartbeats are too rare here to repair anything, so each change must arrive by itself.
      const [a, b] = [pubsub, other].map((engine) => createPresence<any>(engine, { ttl: 600_000 }));
      return { pubsub, other, a: a!, b: b!, room: rig.topic('room') };
    }

    it('yields the room as it is, with the watcher in it, and then each change', async () => {
      const { a, b, room } = servers();
      const [ada, bob] = [
        { id: 'ada', data: { name: 'Ada' } },
        { id: 'bob', data: undefined },
      ];
      const watcher = follow(a.watch(room));
      await watcher.sees();
      const first = await join(b, room, 'bob');
      await watcher.sees('bob');
      const second = a.watch(room, { as: ada });
      expect((await second.next()).value).toEqual({ members: [ada, bob], joined: [], left: [] });
      expect(await b.list(room)).toEqual([ada, bob]);
      await watcher.sees('ada', 'bob');
      await first.return();
      expect(await b.count(room)).toBe(1);
      await watcher.sees('ada');
      expect(watcher.results).toEqual([
        { members: [], joined: [], left: [] },
        { members: [bob], joined: [bob], left: [] },
        { members: [ada, bob], joined: [ada], left: [] },
        { members: [ada], joined: [], left: [bob] },
      ]);
    });

    it('makes one member of the connections with one id, with the data of the newest', async () => {
      const { a, b, room } = servers();
      const watcher = follow(a.watch(room));
      await watcher.sees();
      const shows = async (data) => {
        await until(() => watcher.results.at(-1).members[0]?.data === data);
        expect(await b.list(room)).toEqual([{ id: '7', data }]);
      };
      const phone = await join(a, room, 7, 'phone');
      const laptop = await join(b, room, '7', 'laptop');
      const tablet = await join(a, room, 7, 'tablet');
      await shows('tablet');
      expect(await b.count(room)).toBe(1);
      await tablet.return();
      await shows('laptop');
      await laptop.return();
      await shows('phone');
      expect(watcher.left()).toEqual([]);
      await phone.return();
      await watcher.sees();
      expect(watcher.results.flatMap(({ joined }) => idsOf(joined))).toEqual(['7']);
    });

    it('keeps any text as it is, and keeps rooms and prefixes apart', async () => {
      const { a, b, room } = servers();
      const texts = ['a', 'a\t', 'a"\t"b', '\n\0%s*', '}{x}', '\ud800', '\ufffd', '😀\u2028'];
      await Promise.all(texts.map((text) => join(a, room + text, text, { text })));
      for (const text of texts) expect(await b.list(room + text)).toEqual([{ id: text, data: { text } }]);
      for (const text of texts) expect(await b.count(room + text)).toBe(1);
      for (const prefix of ['other:', '{other}:', 'open{']) {
        const other = createPresence(rig.engine({ prefix }), { ttl: 600_000 });
        const watcher = follow(other.watch(`${room}a`));
        await watcher.sees();
        await join(other, `${room}a`, prefix);
        await watcher.sees(prefix);
      }
    });

    it("merges a slow watcher's unread changes, whatever the engine's limits", async () => {
      const { pubsub, a, b, room } = servers({ maxQueue: 1, maxQueueBytes: 1 });
      const [gone, slow, fast] = [await join(b, room, 'gone'), a.watch(room), follow(a.watch(room))];
      await slow.next();
      const passing = await join(b, room, 'passing');
      await fast.sees('gone', 'passing');
      await Promise.all([gone.return(), passing.return(), join(b, room, 'new')]);
      await fast.sees('new');
      expect(pubsub.stats().queued).toBe(rig.can.shared ? 1 : 2);
      const { members, joined, left } = (await slow.next()).value;
      expect([members, joined, left].map(idsOf)).toEqual([['new'], ['new'], ['gone']]);
      expect(await isPending(slow.next())).toBe(true);
      expect(rig.events('overflow')).toEqual([]);
    });

    it('gives a crowd few results, and the same objects', async () => {
      const { a, b, room } = servers();
      const ids = range(600, 1000).map(String);
      const watchers = ids.map((id, index) => follow((index % 2 ? a : b).watch(room, { as: { id } })));
      for (const watcher of watchers) await watcher.sees(...ids);
      expect(Math.max(...watchers.map(({ results }) => results.length))).toBeLessThanOrEqual(4);
      await join(a, room, 'last');
      for (const watcher of watchers) await until(() => watcher.results.at(-1).members.length === 601);
      expect(new Set(watchers.map(({ results }) => results.at(-1))).size).toBe(2);
    });

    it('makes no member of a watcher until its guard has admitted it', async () => {
      const { a, b, room } = servers();
      const watcher = follow(b.watch(room));
      const verdicts = [deferred(), deferred()];
      const checks = verdicts.map(({ promise }) => vi.fn(() => promise));
      const [denied, admitted] = ['denied', 'admitted'].map((id, index) =>
        a
          .watch(room, { as: { id } })
          .guard({ tags: [id], check: checks[index] })
          .ready(),
      );
      await until(() => checks.every((check) => check.mock.calls.length > 0));
      expect(await a.list(room)).toEqual([]);
      verdicts[0]!.resolve(false);
      expect((await rejection(denied!)).code).toBe('REVOKED');
      verdicts[1]!.resolve(true);
      await admitted;
      await watcher.sees('admitted');
      expect(watcher.left()).toEqual([]);
    });

    it('takes a member out when it is revoked, expires or is aborted, though it reads nothing', async () => {
      const { other, a, b, room } = servers();
      const [controller, onEnd] = [new AbortController(), vi.fn()];
      const revoked = a.watch(room, { as: { id: 'revoked' } }).guard({ tags: [room] });
      const aborted = a.watch(room, { as: { id: 'aborted' }, signal: controller.signal, onEnd });
      const watcher = follow(b.watch(room));
      await Promise.all([revoked.ready(), aborted.ready()]);
      await watcher.sees('aborted', 'revoked');
      await other.revoke(room);
      controller.abort();
      await watcher.sees();
      expect((await rejection(revoked.next())).code).toBe('REVOKED');
      expect(await aborted.next()).toEqual(DONE);
      expect(onEnd).toHaveBeenCalledOnce();

      vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
      const expired = a.watch(room, { as: { id: 'expired' } }).guard({ expiresAt: Date.now() + 30_000 });
      try {
        await expired.ready();
        expect(await a.count(room)).toBe(1);
        vi.advanceTimersByTime(30_000);
      } finally {
        vi.useRealTimers();
      }
      expect(await a.count(room)).toBe(0);
      expect((await rejection(expired.next())).code).toBe('EXPIRED');
    });

    it('works with withFilter', async () => {
      const { a, b, room } = servers();
      const departures = follow(
        await withFilter(
          () => a.watch(room),
          ({ left }) => left.length > 0,
        )(),
      );
      const witness = follow(a.watch(room));
      const member = await join(b, room, 'ada');
      await witness.sees('ada');
      await member.return();
      await departures.sees();
      expect(departures.results.map(({ left }) => idsOf(left))).toEqual([['ada']]);
    });

    it("uses none of the engine's serializer, transform and counters, and leaves no channel", async () => {
      const spy = vi.fn();
      const { pubsub, a, room } = servers({ serializer: spy, deserializer: spy, triggerTransform: spy });
      const member = await join(a, room, 'ada', 1);
      expect(pubsub.stats()).toMatchObject({ topics: 0, published: 0, received: 0 });
      await member.return();
      await rig.untilSubscribed(0);
      expect(await a.list(room)).toEqual([]);
      expect(spy).not.toHaveBeenCalled();
      expect(rig.events('error')).toEqual([]);
    });

    it('takes its members out when the engine closes, and then refuses work', async () => {
      const { pubsub, a, b, room } = servers();
      const members = await Promise.all(range(1100).map((id) => join(a, `${room}${id % 11}`, id)));
      await pubsub.close();
      await members[0].next();
      const waiting = members[0].next();
      if (rig.can.shared) for (const index of range(11)) expect(await b.count(`${room}${index}`)).toBe(0);
      expect((await rejection(a.list(room))).code).toBe('CLOSED');
      expect((await rejection(a.watch(room).ready())).code).toBe('CLOSED');
      expect(await isPending(waiting)).toBe(true);
      await pubsub.close({ endIterators: true });
      expect(await waiting).toEqual(DONE);
    });
  });
}
