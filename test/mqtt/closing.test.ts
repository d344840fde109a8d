import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { ROOT } from '../../devkit/run';
import { until } from '../../devkit/until';
import { listen, range } from '../support/messages';
import {
  atQos,
  brokerAndRelay,
  clientOf,
  observedEngine,
  outcomeOf,
  persistent,
  PROTOCOLS,
  takeDown,
  topicsSentTo,
  urlOf,
} from './fault-rig';

describe.each(PROTOCOLS)('close() on protocol %s', (_, version) => {
  it.each([0, 1, 2] as const)('first delivers what was published at QoS %i', async (qos) => {
    const { broker } = await brokerAndRelay();
    const { got } = await listen(observedEngine({ client: clientOf(broker, version) }).pubsub, 't');
    const client = clientOf(broker, version);
    const { pubsub, connected } = observedEngine({ client, ...atQos(qos) });
    await connected();
    const publishes = range(1500).map((n) => pubsub.publish('t', n));
    await Promise.all([pubsub.close(), ...publishes]);
    expect(await got(1500)).toEqual(range(1500));
    expect(client.stream.destroyed).toBe(true);
    expect(await outcomeOf(pubsub.publish('t', 1))).toBe('CLOSED');
  });

  it('fails the work that waits for a broker that is away', async () => {
    const { relay } = await brokerAndRelay();
    const client = clientOf(relay, version);
    const { pubsub, connected } = observedEngine({ client });
    await connected();
    await takeDown(client, relay);
    const work = [pubsub.publish('t', 1), listen(pubsub, 't')].map(outcomeOf);
    await pubsub.close();
    expect(await Promise.all(work)).toEqual(['CLOSED', 'CLOSED']);
  });

  it('leaves no subscription in a session that outlives it', async () => {
    const { broker } = await brokerAndRelay();
    const session = persistent();
    const first = observedEngine({ client: clientOf(broker, version, session) });
    await listen(first.pubsub, 'old');
    await first.pubsub.close();
    const client = clientOf(broker, version, session);
    const sent = topicsSentTo(client);
    const { pubsub } = observedEngine({ client });
    const { got } = await listen(pubsub, 'new');
    await Promise.all([pubsub.publish('old', 1), pubsub.publish('new', 1), got(1)]);
    expect(sent).toEqual(['new']);
  });
});

describe('after close() the process exits by itself', () => {
  it.each([
    ['up', () => {}, 'ok'],
    ['down', ({ relay }) => relay.stop(), '(CLOSED|PUBLISH_UNCONFIRMED)'],
    ['silent', ({ relay }) => relay.vanish(), 'PUBLISH_UNCONFIRMED'],
  ])('with the broker %s', async (_, fault, outcome) => {
    const rig = await brokerAndRelay();
    const args = ['--require', 'tsx/cjs', join(__dirname, 'fixtures/close-and-exit.ts'), urlOf(rig.relay)];
    const child = spawn(process.execPath, args, { cwd: ROOT });
    onTestFinished(() => void child.kill('SIGKILL'));
    let output = '';
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
    const closed = once(child, 'close');
    await until(() => output, 'the program to start', 20_000);
    await fault(rig);
    child.stdin.end();
    const [status] = await until(() => closed, 'the program to exit');
    expect(output).toMatch(new RegExp(`^ready\n${outcome}\n$`));
    expect(status).toBe(0);
  });
});
