import { PubSubError } from '../errors';
import { quote } from '../util/quote';

/** The codes with which protocols 3.1.1 and 5 turn down a user name or password. */
const DENIALS = new Set<unknown>([4, 5, 134, 135]);

/** Whether the broker turned down the connection's credentials. */
export function isDenial(error: Error): boolean {
  return DENIALS.has((error as { code?: unknown }).code);
}

/** Whether the broker, or the client on its behalf, said no to a publish. */
export function isRefusal(error: Error): boolean {
  const { code } = error as { code?: unknown };
  return typeof code === 'number' || /^Publish refused|Topic Alias/.test(error.message);
}

/** The error for a publish that was turned down, here or by the broker. */
export function publishRefused(topic: string, reason: string, cause?: Error): PubSubError {
  return new PubSubError('PUBLISH_REFUSED', `A message for ${quote(topic)} was refused: ${reason}`, {
    cause,
  });
}

/** The error for a subscription that was turned down, here or by the broker. */
export function subscribeRefused(filter: string, reason: string, cause?: Error): PubSubError {
  const text = `The subscription to ${quote(filter)} was refused: ${reason}`;
  return new PubSubError('SUBSCRIBE_REFUSED', text, { cause });
}

/** The error for work that waits on a client which won't connect again. */
export function endedError(cause: Error | undefined): PubSubError {
  return new PubSubError('CLOSED', 'The MQTT client has been ended, or has given up connecting', { cause });
}

/** The reason for giving up a request that keeps costing the connection. */
export const DISCONNECTS =
  'the connection ended each time that it was sent, which is how some brokers forbid one';

/** The error for such a publish. Nothing proves that the broker didn't pass it on first. */
export function publishGivenUp(topic: string): PubSubError {
  return new PubSubError('PUBLISH_UNCONFIRMED', `A message for ${quote(topic)} was given up: ${DISCONNECTS}`);
}

/** The reason for work that is refused because the connection is. */
export const DENIED = 'the user name or password is wrong or missing';
