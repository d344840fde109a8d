import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { MQTTPubSub } from '../../src/mqtt';
import { listen } from '../support/messages';
import { drain, PROTOCOLS, unique, useMosquitto } from './rig';

/** Evaluates the package's modules again, as a second installed copy would. */
async function loadSecondCopy() {
  vi.resetModules();
  const copy = await import('../../src/mqtt/index.js');
  expect(copy.MQTTPubSub).not.toBe(MQTTPubSub);
  return copy.MQTTPubSub;
}

describe.each(PROTOCOLS)('two copies of the package on one client, on protocol $protocol', ({ version }) => {
  const { engine } = useMosquitto(version);

  it('keep a filter at the broker until neither wants it', async () => {
    const SecondCopy = await loadSecondCopy();
    const { pubsub: first, client, sent } = await engine({ keepClients: true });
    const second = new SecondCopy({ client, keepClients: true });
    onTestFinished(async () => {
      await second.close();
    });
    const topic = unique();
    const unsubscribes = () => sent.filter((packet) => packet.unsubscriptions?.includes(topic));
    await listen(first, topic);
    const staying = await listen(second, topic);

    await first.close();
    await drain(second);
    expect(unsubscribes()).toHaveLength(0);
    await second.publish(topic, 'hello');
    await staying.got(1);

    await second.close();
    expect(unsubscribes()).toHaveLength(1);
  });
});
