import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { connect } from 'mqtt';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { type Certificate, createCertificate } from '../../devkit/certificate';
import { type Broker, startMosquitto } from '../../devkit/mqtt-broker';
import { createWorkspace } from '../../devkit/process';
import { runTool } from '../../devkit/run';
import { until } from '../../devkit/until';
import { MQTTPubSub } from '../../src/mqtt';
import { atQos, PROTOCOLS } from '../mqtt/rig';
import { expectFlow, expectHidden } from '../redis/faults/rig';
import { listen, rejection } from '../support/messages';

const PASSWORD = 's3cret';

let tls: Certificate;
let broker: Broker;
let url: string;

beforeAll(async () => {
  tls = await createCertificate();
  broker = await startMosquitto({
    config: ['certfile cert.pem', 'keyfile key.pem'],
    files: { 'cert.pem': tls.cert, 'key.pem': tls.key },
  });
  url = `mqtts://app:${PASSWORD}@${broker.host}:${broker.port}`;
});
afterAll(() => broker.stop());

function watched(options: object) {
  const log: any[] = [];
  const pubsub = new MQTTPubSub({ ...atQos(1), onEvent: (event) => void log.push(event), ...options });
  onTestFinished(async () => {
    await pubsub.close();
  });
  return { pubsub, log, events: (type: string) => log.filter((event) => event.type === type) };
}

test('an mqtts URL connects when NODE_EXTRA_CA_CERTS names the authority', async () => {
  const workspace = await createWorkspace();
  onTestFinished(() => workspace.remove());
  const authority = join(workspace.dir, 'ca.pem');
  await writeFile(authority, tls.ca);
  const program = `
    const pubsub = new (require('./src/mqtt').MQTTPubSub)({ brokerUrl: '${url}' });
    pubsub
      .subscribe('news', (text) => (console.log(text), pubsub.close()))
      .then(() => pubsub.publish('news', 'hello'));`;
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: authority };
  expect(await runTool('tsx', ['--eval', program], { env })).toBe('hello\n');
});

test.each(PROTOCOLS)('a supplied client on protocol $protocol outlasts a restart', async ({ version }) => {
  const client = connect(url, { ca: tls.ca, protocolVersion: version, reconnectPeriod: 50 });
  const { pubsub, events } = watched({ client });
  const listener = await listen(pubsub, 'news');
  await expectFlow(pubsub, 'news', listener);
  expect(client.stream).toMatchObject({ encrypted: true, authorized: true });

  await broker.kill();
  await broker.start();
  await until(() => events('gap').length > 0, 'a gap');
  await expectFlow(pubsub, 'news', listener);
});

test.each([
  ['an mqtts URL', () => ({ brokerUrl: url })],
  ['a supplied client', () => ({ client: connect(url) })],
])(
  'with %s, a certificate that is not trusted is reported, and is the cause of a failed publish',
  async (_, options) => {
    const { pubsub, log, events } = watched({ ...options(), publishTimeout: 100 });
    const [{ error }] = await until(() => events('error').length > 0 && events('error'), 'an error');
    expect(error.message).toMatch(/self.signed certificate/);
    expect(await rejection(pubsub.publish('news', 1))).toMatchObject({
      code: 'PUBLISH_TIMEOUT',
      cause: { code: 'DEPTH_ZERO_SELF_SIGNED_CERT' },
    });
    expectHidden(PASSWORD, log);
  },
);
