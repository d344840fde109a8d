import { GraphQLError, subscribe as stock } from 'graphql';
import { describe, expect, it, vi } from 'vitest';
import { asJson, DONE, itemOf, rig, take } from './rig';

/** A source that never gives an event, and whose `return()` leaves a read waiting. */
function silent(onReturn: () => Promise<unknown> = async () => DONE) {
  return {
    next: vi.fn((): Promise<unknown> => new Promise(() => {})),
    return: vi.fn(onReturn),
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

describe('return()', () => {
  it('settles every pending next(), and ends the source once however often it is called', async () => {
    const source = silent();
    const stream = await rig({ source: () => source }).open();
    const steps = [stream.next(), stream.next(), stream.return(), stream.return(), stream.next()];
    expect(await Promise.all(steps)).toEqual(steps.map(() => DONE));
    expect(source.return).toHaveBeenCalledOnce();
  });

  it('ends a source that was never read', async () => {
    const source = silent();
    const stream = await rig({ source: () => source }).open();
    expect([await stream.return(), await stream.next()]).toEqual([DONE, DONE]);
    expect(source.return).toHaveBeenCalledOnce();
    expect(source.next).not.toHaveBeenCalled();
  });

  it('does not reject when the source does', async () => {
    const stream = await rig({ source: () => silent(() => Promise.reject(new Error('Stuck'))) }).open();
    expect(await stream.return()).toEqual(DONE);
  });

  it('called twice leaves the rest of the group sharing with newcomers', async () => {
    const { openMany, open, send, counts } = rig();
    const [leaver, stayer] = await openMany(2);
    await send([leaver, stayer]);
    await leaver.return();
    await leaver.return();
    await send([stayer, await open()]);
    expect(counts.executions).toBe(2);
  });

  it('drops the events that were queued', async () => {
    const { open, publish, counts } = rig();
    const stream = await open();
    await Promise.all([stream.next(), publish({ id: 1 }, { id: 2 })]);
    await stream.return();
    expect(await stream.next()).toEqual(DONE);
    expect(counts.executions).toBe(1);
  });
});

describe('a stream', () => {
  it('ends the source and rejects on throw()', async () => {
    const source = silent();
    const stream = await rig({ source: () => source }).open();
    await expect(stream.throw(new Error('Stop'))).rejects.toThrow('Stop');
    expect(source.return).toHaveBeenCalledOnce();
  });

  it('ends with its source', async () => {
    const stream = await rig({
      async *source() {
        yield* [1, 2];
      },
    }).open();
    expect(stream[Symbol.asyncIterator]()).toBe(stream);
    expect((await take(stream, 2)).map(itemOf)).toEqual([{ id: 1 }, { id: 2 }]);
    expect(await stream.next()).toEqual(DONE);
  });

  it("lets go of the source before it rejects with the source's error", async () => {
    const source = silent();
    const error = new Error('Lost');
    source.next.mockRejectedValue(error);
    const stream = await rig({ source: () => source }).open();
    await expect(stream.next()).rejects.toBe(error);
    expect(source.return).toHaveBeenCalledOnce();
    expect(await stream.next()).toEqual(DONE);
  });
});

describe('a subscription that cannot start fails as on the stock subscribe:', () => {
  const refuse = () => Promise.reject(new GraphQLError('Forbidden', { extensions: { code: 'FORBIDDEN' } }));
  const outcomeOf = async (start: () => unknown) => {
    try {
      return asJson(await start());
    } catch (error) {
      return { thrown: String(error) };
    }
  };

  it.each([
    ['a resolver that refuses', refuse, undefined, {}],
    ['a resolver that gives no iterator', () => 1, undefined, {}],
    ['a missing variable', undefined, 'subscription ($v: String!) { item(room: $v) { id } }', {}],
    ['an unknown operation', undefined, undefined, { operationName: 'Other' }],
    ['an unknown field', undefined, 'subscription { other }', {}],
  ])('%s', async (_, source, query, more) => {
    const scope = vi.fn(() => 'all');
    const { subscribe, argsOf } = rig({ source, scope });
    const outcome = await outcomeOf(() => subscribe(argsOf(query, {}, more)));
    expect(outcome).toEqual(await outcomeOf(() => stock(argsOf(query, {}, more))));
    expect(outcome.errors ?? outcome.thrown).toBeDefined();
    expect(scope).not.toHaveBeenCalled();
  });
});
