import { expect, it, vi } from 'vitest';
import { until } from '../../devkit/until';
import { PubSubError } from '../../src';
import {
  deliver,
  DONE,
  isPending,
  listen,
  nextTurn,
  open,
  publishAll,
  range,
  rejection,
} from '../support/messages';
import type { Rig } from './harness';

const OK = ['OK', 'OK'];

const noop = () => {};

export function closing(rig: Rig) {
  it('resolves straight after construction, and however often it is called', async () => {
    const pubsub = rig.engine();
    expect(await Promise.all([pubsub.close(), pubsub.close()])).toEqual([OK, OK]);
    expect(await pubsub.close()).toEqual(OK);
    expect(rig.events('error')).toEqual([]);
  });

  it('leaves a pending next() waiting until return()', async () => {
    const pubsub = rig.engine();
    const iterator = await open(pubsub, rig.topic());
    const next = iterator.next();
    await pubsub.close();
    await rig.untilSubscribed(0);
    expect(await isPending(next)).toBe(true);
    expect([await iterator.return(), await next]).toEqual([DONE, DONE]);
    expect([...rig.events('error'), ...rig.events('gap')]).toEqual([]);
  });

  it('ends a for-await loop with endIterators', async () => {
    const pubsub = rig.engine();
    const iterator = await open(pubsub, rig.topic());
    const seen: unknown[] = [];
    const loop = (async () => {
      for await (const value of iterator) seen.push(value);
    })();
    await deliver(pubsub, rig.topic(), [1, 2]);
    expect(await pubsub.close({ endIterators: true })).toEqual(OK);
    await loop;
    expect(seen).toEqual([1, 2]);
  });

  it('ends iterators at a second close() that asks for it', async () => {
    const pubsub = rig.engine();
    const next = (await open(pubsub, rig.topic())).next();
    await pubsub.close();
    await pubsub.close({ endIterators: true });
    expect(await next).toEqual(DONE);
  });

  it('ends an iterator whose subscription is unconfirmed with endIterators', async () => {
    const pubsub = rig.engine();
    const next = pubsub.asyncIterator(rig.topic()).next();
    await pubsub.close({ endIterators: true });
    expect(await next).toEqual(DONE);
  });

  it('settles a subscribe() that is unconfirmed', async () => {
    const pubsub = rig.engine();
    const outcome = pubsub
      .subscribe(rig.topic(), () => {})
      .then(
        (id) => typeof id,
        (error) => error.code,
      );
    await pubsub.close();
    expect(['number', 'CLOSED']).toContain(await outcome);
  });

  it('still takes the id of an earlier subscription', async () => {
    const pubsub = rig.engine();
    const { id } = await listen(pubsub, rig.topic());
    await pubsub.close();
    expect(() => pubsub.unsubscribe(id)).not.toThrow();
  });

  it('refuses new work with CLOSED', async () => {
    const pubsub = rig.engine();
    await pubsub.close();
    const errors = await Promise.all([
      rejection(pubsub.publish(rig.topic(), 1)),
      rejection(pubsub.subscribe(rig.topic(), () => {})),
      rejection(pubsub.asyncIterator(rig.topic()).ready()),
    ]);
    for (const error of errors) {
      expect(error).toBeInstanceOf(PubSubError);
      expect(error).toMatchObject({ code: 'CLOSED', extensions: { code: 'CLOSED' } });
    }
  });

  it('turns a late publish that nobody awaits into an event', async () => {
    const pubsub = rig.engine();
    await pubsub.close();
    void pubsub.publish(rig.topic(), 1);
    await until(() => rig.events('error').length > 0);
    expect(rig.events('error')).toMatchObject([{ error: { code: 'CLOSED' } }]);
  });

  it('does not feed an onEvent that publishes errors with its own failures', async () => {
    const forwarded: Promise<unknown>[] = [];
    const onEvent = ({ type }) => type === 'error' && forwarded.push(pubsub.publish(rig.topic('errors'), 1));
    const pubsub = rig.engine({ onEvent });
    await pubsub.close();
    void pubsub.publish(rig.topic(), 1);
    expect((await rejection(forwarded[0])).code).toBe('CLOSED');
    expect(forwarded).toHaveLength(1);
  });

  it.each([
    ['awaits first', async (call) => (await Promise.resolve(), call().catch(noop))],
    ['starts work that it does not return', (call) => void Promise.resolve().then(call).catch(noop)],
  ])('reports one error to an onEvent that publishes and %s', async (_, later) => {
    const errors: unknown[] = [];
    // The bound turns an endless loop into a failure of this test.
    const onEvent = ({ type, error }) =>
      type === 'error' && errors.push(error) < 50 && later(() => pubsub.publish(rig.topic('errors'), 1));
    const pubsub = rig.engine({ onEvent });
    await pubsub.close();
    void pubsub.publish(rig.topic(), 1);
    await nextTurn();
    expect(errors).toMatchObject([{ code: 'CLOSED' }]);
  });

  it('does not feed an async onEvent with any other failure of its own, and still reports the rest', async () => {
    const topics: string[] = [];
    async function onEvent({ type, topic }) {
      if (type !== 'error' || topics.push(topic) === 50) return;
      await Promise.resolve();
      await pubsub.publish(rig.topic('errors'), 1n).catch(noop);
    }
    const pubsub = rig.engine({ onEvent });
    void pubsub.publish(rig.topic(), 1n);
    void pubsub.publish(rig.topic(), 2n);
    await nextTurn();
    expect(topics).toEqual([rig.topic(), rig.topic()]);
  });

  it('can be called from a listener, which then hears no more', async () => {
    const pubsub = rig.engine();
    const listener = vi.fn(() => pubsub.close());
    await pubsub.subscribe(rig.topic(), listener);
    await publishAll(pubsub, rig.topic(), range(10));
    await until(() => listener.mock.calls.length > 0);
    expect(await listener.mock.results[0].value).toEqual(OK);
    expect(listener).toHaveBeenCalledOnce();
  });

  if (!rig.can.shared) return;

  it.each([
    ['connected', true],
    ['still connecting', false],
  ])('sends what was published just before, when %s', async (_, connected) => {
    const listener = await listen(rig.engine(), rig.topic());
    const pubsub = rig.engine();
    if (connected) await pubsub.publish(rig.topic('other'), 0);
    await Promise.all([publishAll(pubsub, rig.topic(), range(100)), pubsub.close()]);
    expect(await listener.got(100)).toEqual(range(100));
  });
}
