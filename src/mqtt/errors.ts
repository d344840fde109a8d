import { PubSubError, quote } from '../errors';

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

/** The error for work that waits on a client which its owner has ended. */
export function endedError(): PubSubError {
  return new PubSubError('CLOSED', 'The MQTT client has been ended');
}

/** The reason for work that is refused because the connection is. */
export const DENIED = 'the user name or password is wrong or missing';
