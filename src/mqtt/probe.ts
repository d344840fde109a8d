import { type HealthProblem, PROBE_TIMEOUT_MS } from '../core/health';
import { within } from '../util/promises';
import type { MqttSession } from './session';

/** Pings the broker for `health`. A test topic would need an ACL rule, and some brokers disconnect for want of one. */
export async function probeBroker(session: MqttSession): Promise<HealthProblem[]> {
  if (!session.ended && !session.credentialsError && (await within(PROBE_TIMEOUT_MS, session.ping())))
    return [];
  if (session.credentialsError)
    return [{ code: 'AUTH_FAILED', message: 'The broker refuses the user name or password. Correct them.' }];
  if (session.ended)
    return [{ code: 'CLOSED', message: 'The MQTT client has been ended, or has given up. Reconnect it.' }];
  const message = `The broker has not answered in ${PROBE_TIMEOUT_MS} ms. Check that it runs, and check the address, TLS and the network.`;
  return [{ code: 'UNREACHABLE', message }];
}
