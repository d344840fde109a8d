import { connect, type MqttClient } from 'mqtt';
import { check } from '../util/check';
import { noop } from '../util/promises';
import { aClient } from './options';

const SCHEMES = /^(mqtts?|tcp|tls|ssl|wss?)(\+unix)?:$/;

/** Creates the engine's own client. If the URL is invalid it throws, without showing the URL. */
export function connectTo(brokerUrl: string | undefined): MqttClient {
  const text = brokerUrl?.trim() || 'localhost';
  const url = text.includes('://') ? text : `mqtt://${text}`;
  const fault = whyInvalidUrl(url);
  if (fault) throw new TypeError(`brokerUrl must be a URL such as mqtt://host:1883, but ${fault}`);
  // The client calls its logger a dozen times a message, which costs even when it prints nothing.
  const log = process.env.DEBUG ? undefined : noop;
  // The engine restores subscriptions itself, and a broker may refuse connections only while it starts.
  const client = connect(url, {
    resubscribe: false,
    reconnectOnConnackError: true,
    reconnectPeriod: 500,
    log,
  });
  check('The result of a mocked mqtt.connect', client, aClient);
  return client;
}

// We check the URL ourselves, because the client's errors quote it with its password, and because the client silently
// replaces an unknown scheme with another.
function whyInvalidUrl(text: string): string | undefined {
  try {
    const { protocol, hostname, username, password, pathname, search, hash } = new URL(text);
    decodeURIComponent(username + password);
    if (!SCHEMES.test(protocol)) return 'its scheme is none of mqtt, mqtts, tcp, tls, ssl, ws and wss';
    if (hostname === '' && !protocol.includes('+unix')) return 'it has no host';
    if (!(pathname + search + hash).includes('@') || protocol.startsWith('ws')) return undefined;
  } catch {
    // A URL that can't be parsed gets the advice below too.
  }
  return "it can't be read. Check its port, and percent-encode its password";
}
