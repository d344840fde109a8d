import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { run } from '../../devkit/run';
import { until } from '../../devkit/until';
import { read } from '../execution/rig';
import { alive, type Context, executors, nameIn, rig } from './loader-sets-rig';

/**
 * A mutation has loaded Ann, and the row now says Anna. The name in a result thus shows whether the mutation's
 * loaders were reused.
 */
async function mutated(setup: Parameters<typeof rig>[0] = {}, context: Context = { scope: 1 }) {
  const made = rig({ shareTtl: 60_000, ...setup });
  await made.request('mutation { post { author { name } } }', context);
  made.rows[1] = 'Anna';
  return { ...made, context, share: (payload: object = { id: 1 }) => made.loaders.share(context, payload) };
}

describe.each(executors)('on %s', (executor) => {
  it("gives the mutation's loaders to its own event and scope, at every depth, and to no other", async () => {
    const { open, send, names, share, batches } = await mutated({ executor });
    const deep = await open({ scope: 1 }, 'author { name friend { name } }');
    const streams = [deep, await open({ scope: 1 }), await open({ scope: '1' }), await open({})];
    expect((await send(streams, share())).map(nameIn)).toEqual(['Ann', 'Ann', 'Anna', 'Anna']);
    expect(batches.flat().sort((a, b) => a - b)).toEqual([1, 1, 1, 2]);
    expect(await names(streams)).toEqual(['Anna', 'Anna', 'Anna', 'Anna']);
  });

  it('needs no query for what the mutation primed, below a load that it had not made', async () => {
    const { open, send, share, loaders, context, batches } = await mutated({ executor });
    loaders.forRequest(context).user.prime(3, { id: 3, name: 'Primed' });
    const [result] = await send([await open({ scope: 1 }, 'author { friend { name } }')], share({ id: 2 }));
    expect(result.data.post.author.friend.name).toBe('Primed');
    expect(batches).toEqual([[1], [2]]);
  });

  it('is fresh when a source repeats a shared event, however much later', async () => {
    const { pubsub, hooks, open, names, share } = await mutated({ executor });
    hooks.source = async function* () {
      for await (const event of pubsub.asyncIterator('posts')) for (;;) yield event;
    };
    const stream = await open({ scope: 1 });
    expect(await names([stream], share())).toEqual(['Ann']);
    await sleep(1);
    expect(nameIn(await read(stream))).toBe('Anna');
    for (let step = 0; step < 3; step++) await sleep(260);
    expect(nameIn(await read(stream))).toBe('Anna');
  });
});

it('returns a copy with a new token, and leaves its argument alone, frozen or not', async () => {
  const { share } = await mutated();
  const payload = { id: 1 };
  const copies = [share(payload), share(Object.freeze({ id: 1 }))];
  expect(Reflect.ownKeys(payload)).toEqual(['id']);
  for (const copy of copies) expect(copy).toEqual({ id: 1, __loaders: expect.stringMatching(/^.{32,}$/) });
  expect(copies[0]).not.toEqual(copies[1]);
});

it('sends what toJSON gives, and the token with it', async () => {
  const { open, names, share } = await mutated();
  const copy = share({ secret: 'hidden', toJSON: () => ({ id: 1 }) });
  expect(Object.keys(copy)).toEqual(['id', '__loaders']);
  expect(await names([await open({ scope: 1 })], copy)).toEqual(['Ann']);
});

it('gives fresh loaders for a token that it did not make', async () => {
  const { open, names, share } = await mutated();
  const stream = await open({ scope: 1 });
  const { __loaders: real } = share() as { __loaders: string };
  for (const token of [crypto.randomUUID(), '', '__proto__', null, 0, {}, [real], `${real} `]) {
    expect(await names([stream], { id: 1, __loaders: token })).toEqual(['Anna']);
  }
  expect(await names([stream], { id: 1, __loaders: real })).toEqual(['Ann']);
});

it('gives fresh loaders for the token of another createLoaders', async () => {
  const [here, there] = [await mutated(), await mutated()];
  here.share();
  expect(await here.names([await here.open({ scope: 1 })], there.share())).toEqual(['Anna']);
});

it('passes nothing on from a mutation that has no scope', async () => {
  const { open, names, share } = await mutated({}, {});
  expect(await names([await open({}), await open({ scope: 1 })], share())).toEqual(['Anna', 'Anna']);
});

it('lets onShare clear what must not be passed on', async () => {
  const contexts: Context[] = [];
  const { open, names, share, context } = await mutated({
    onShare(loaders, given) {
      contexts.push(given);
      loaders.user.clear(1);
    },
  });
  expect(await names([await open({ scope: 1 })], share())).toEqual(['Anna']);
  expect(contexts).toHaveLength(1);
  expect(contexts[0]).toBe(context);
});

it('gives fresh loaders once shareTtl has passed', async () => {
  const { open, names, share } = await mutated({ shareTtl: 20 });
  const payload = share();
  const expired = performance.now() + 20;
  await until(() => performance.now() > expired);
  expect(await names([await open({ scope: 1 })], payload)).toEqual(['Anna']);
});

it('lets go of every shared set after shareTtl, with no further call', async () => {
  const { loaders, made } = rig({ shareTtl: 30 });
  async function mutate() {
    const context = { scope: 1 };
    await loaders.forRequest(context).user.load(1);
    loaders.share(context, {});
  }
  for (const pause of [10, 60, 0]) await mutate().then(() => sleep(pause));
  expect(made).toHaveLength(3);
  await until(() => alive(made) === 0);
});

it('keeps the newest 1,000', async () => {
  const { open, names, share } = await mutated();
  const stream = await open({ scope: 1 });
  const payloads = Array.from({ length: 1001 }, () => share());
  expect(await names([stream], payloads[0])).toEqual(['Anna']);
  expect(await names([stream], payloads[1])).toEqual(['Ann']);
});

it('keeps no process alive', async () => {
  const program = `
    const { createLoaders } = require('./src/loaders');
    const loaders = createLoaders({}, { scope: () => 1, shareTtl: 3_600_000 });
    console.log(Object.keys(loaders.share({}, {})).join());`;
  expect(await run(process.execPath, ['--require', 'tsx/cjs', '--eval', program])).toBe('__loaders\n');
});
