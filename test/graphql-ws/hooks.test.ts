import { execute, GraphQLError, parse, validate } from 'graphql';
import { describe, it } from 'vitest';
import { compare, type Scenario, type ScenarioContext } from './compare';
import { schemaOf, TICK } from './rig';

const BROKEN = 'subscription { tick { n broken } }';

const raise = (error: unknown) => () => {
  throw error;
};
const boom = raise(new Error('boom'));

async function twoEvents(stage: ScenarioContext) {
  await stage.start();
  await stage.publish(1, 2);
}

const ask = (query: string) => async (stage: ScenarioContext) => {
  await stage.init();
  stage.subscribe('a', query);
};

const init = (stage: ScenarioContext) => stage.send({ type: 'connection_init' });

const withOnNext = (onNext: (result) => unknown, query = BROKEN): Scenario => ({
  options: () => ({ onNext: (_ctx, _id, _payload, _args, result) => onNext(result) }),
  query,
  script: twoEvents,
  frames: 'ack next next',
});

const scenarios: Record<string, Scenario> = {
  'hooks that only watch': { script: twoEvents, frames: 'ack next next' },
  'no hooks': { bare: true, script: twoEvents, frames: 'ack next next' },
  'no hooks and a field that fails': {
    bare: true,
    query: BROKEN,
    script: twoEvents,
    frames: 'ack next next',
  },
  'onConnect that gives a payload': {
    options: () => ({ onConnect: async () => ({ welcome: true }) }),
    script: init,
    frames: 'ack',
  },
  'onConnect that refuses': {
    options: () => ({ onConnect: () => false }),
    script: init,
    frames: '',
    code: 4403,
  },
  'onSubscribe that gives errors': {
    options: () => ({ onSubscribe: () => [new GraphQLError('no', { extensions: { code: 'NO' } })] }),
    script: ask(TICK),
    frames: 'ack error',
  },
  'onSubscribe that gives execution arguments': {
    options: ({ source }) => ({
      onSubscribe: () => ({
        schema: schemaOf(source),
        document: parse('subscription { tick { tenant } }'),
        contextValue: { tenant: 'own' },
      }),
    }),
    script: twoEvents,
    frames: 'ack next next',
  },
  'onOperation that gives a result': {
    options: () => ({ onOperation: () => ({ data: { hello: 'replaced' } }) }),
    script: ask('{ hello }'),
    frames: 'ack next complete',
  },
  'onOperation that wraps the results': {
    options: () => ({
      onOperation: async function* (_ctx, _id, _payload, _args, results) {
        for await (const result of results) {
          yield { ...result, extensions: { wrapped: true } };
          if (result.data.tick.n === 2) return;
        }
      },
    }),
    script: twoEvents,
    frames: 'ack next next complete',
  },
  'onOperation that gives an iterable whose return is not its iterator’s': {
    options: ({ note }) => ({
      onOperation: (_ctx, _id, _payload, _args, results) => ({
        [Symbol.asyncIterator]: () => ({ next: () => results.next() }),
        return: () => (note('return'), results.return()),
      }),
    }),
    script: twoEvents,
    frames: 'ack next next',
  },
  'onNext that gives a copy': withOnNext((result) => ({ extensions: { a: 1 }, ...result })),
  'onNext that gives other data': withOnNext(async ({ data }) => ({ data: { n: data.tick.n } })),
  'onNext that gives members without JSON': withOnNext(({ data }) => ({ a: undefined, data, b: boom })),
  'onNext that gives a toJSON': withOnNext(({ data }) => ({ data, toJSON: () => ({ data: null }) })),
  'onNext that sets extensions and gives nothing': withOnNext(
    (result) => void (result.extensions = { a: 1 }),
  ),
  'onNext that sets extensions and gives the result': withOnNext((result) =>
    Object.assign(result, { extensions: { a: 1 } }),
  ),
  'onNext that masks an error in place': withOnNext((result) => void (result.errors[0].message = 'masked')),
  'onNext that gives what cannot be serialised': {
    ...withOnNext((result) => ({ ...result, extensions: { big: 1n } })),
    frames: 'ack error',
  },
  'onNext that throws': { ...withOnNext(boom), frames: 'ack error' },
  'onNext that rejects with a string': { ...withOnNext(async () => raise('text')()), frames: 'ack error' },
  'onNext that closes the socket': {
    options: () => ({
      onNext: (ctx, _id, _payload, _args, { data }) => {
        if (data.tick.n === 2) ctx.extra.socket.close(4403, 'Expired');
      },
    }),
    script: twoEvents,
    frames: 'ack next',
    code: 4403,
  },
  'onNext that ends the subscription through ctx': {
    options: () => ({ onNext: (ctx, id) => ctx.subscriptions[id].return().then(() => {}) }),
    script: twoEvents,
    frames: 'ack next complete',
  },
  'onNext that is pending when the client completes': {
    options: ({ held }) => ({ onNext: () => held }),
    async script(stage) {
      await twoEvents(stage);
      await stage.called('onNext');
      stage.send({ id: 'a', type: 'complete' });
      stage.send({ type: 'ping' });
      await stage.received(2);
      stage.release();
    },
    frames: 'ack pong next',
  },
  'onComplete that terminates the socket after a result': {
    options: () => ({ onComplete: (ctx) => ctx.extra.socket.terminate() }),
    script: ask('{ hello }'),
    frames: 'ack next',
    code: 1006,
  },
  'onError that replaces the errors': {
    options: () => ({ onError: () => [{ message: 'masked' }] }),
    script: ask('{ unknown }'),
    frames: 'ack error',
  },
  'context, roots, parse, validate and execute': {
    options: () => ({
      context: async (_ctx, id) => ({ tenant: id }),
      roots: {
        query: { hello: ({ name }, { tenant }) => `${name} of ${tenant}` },
        mutation: { add: ({ n }) => n + 1 },
      },
      parse,
      validate,
      execute,
    }),
    async script(stage) {
      await stage.init();
      stage.subscribe('q', 'query Q($n: String) { hello(name: $n) }', {
        variables: { n: 'x' },
        operationName: 'Q',
      });
      await stage.received(3);
      stage.subscribe('m', 'mutation { add(n: 1) }', { extensions: { trace: 1 } });
    },
    frames: 'ack next complete next complete',
  },
  'a schema function and a context value': {
    options: ({ source }) => ({ schema: () => schemaOf(source), context: { tenant: 'fixed' } }),
    query: 'subscription { tick { tenant } }',
    script: twoEvents,
    frames: 'ack next next',
  },
  'validate that refuses': {
    options: () => ({ validate: () => [new GraphQLError('too deep')] }),
    script: ask(TICK),
    frames: 'ack error',
  },
  jsonMessageReplacer: {
    options: () => ({ jsonMessageReplacer: (key, value) => (key === 'n' ? value * 10 : value) }),
    script: twoEvents,
    frames: 'ack next next',
  },
  jsonMessageReviver: {
    options: () => ({ jsonMessageReviver: (key, value) => (key === 'id' ? `${value}!` : value) }),
    script: twoEvents,
    frames: 'ack next next',
  },
  connectionInitWaitTimeout: {
    options: () => ({ connectionInitWaitTimeout: 20 }),
    script() {},
    frames: '',
    code: 4408,
  },
};

const failures: [hook: string, query: string, frames: string][] = [
  ['onSubscribe', TICK, 'ack'],
  ['context', TICK, 'ack'],
  ['validate', TICK, 'ack'],
  ['subscribe', TICK, 'ack'],
  ['execute', '{ hello }', 'ack'],
  ['onOperation', '{ hello }', 'ack'],
  ['onNext', '{ hello }', 'ack'],
  ['onError', '{ unknown }', 'ack'],
  ['onComplete', '{ hello }', 'ack next'],
];
for (const [hook, query, frames] of failures) {
  scenarios[`${hook} that throws on ${query}`] = {
    options: () => ({ [hook]: boom }),
    script: ask(query),
    frames,
    code: 4500,
  };
}

const reasons = {
  'an error': { onConnect: boom },
  'a string': { onConnect: raise('text') },
  'the longest reason that fits': { onConnect: raise(new Error('x'.repeat(123))) },
  'a reason that is too long': { onConnect: raise(new Error('x'.repeat(124))) },
  'in production': { onConnect: boom, isProd: true },
};
for (const [name, options] of Object.entries(reasons)) {
  scenarios[`onConnect that throws ${name}`] = {
    options: () => options,
    script: init,
    frames: '',
    code: 4500,
  };
}

describe.each([
  ['stock subscribe', false],
  ['shared execution', true],
])('useServer on %s calls hooks as graphql-ws does', (_, shared) => {
  it.each(Object.entries(scenarios))('with %s', (_name, scenario) => compare(shared, scenario));
});
