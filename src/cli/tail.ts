import { isUtf8 } from 'node:buffer';
import { once } from 'node:events';
import type { PubSubEvent } from '../core/events';
import { PROBE_TIMEOUT_MS } from '../core/health';
import type { PubSubRedisOptions } from '../redis-pubsub';
import { diagnoseFailure } from '../redis/diagnosis';
import { noop, within } from '../util/promises';
import { type Arguments, UsageError } from './arguments';
import { withEngine } from './connect';
import { notify, print } from './output';

const PATTERN_RULES =
  'A pattern needs +psubscribe, and a channel rule that is exactly the prefix and the pattern.';

interface TailedMessage {
  time: string;
  topic: string;
  bytes: Buffer;
}

/** Prints messages until `signal` says that nobody reads them. Past the queue's limits, it drops the oldest. */
export function tail(args: Arguments, signal: AbortSignal): Promise<boolean> {
  if (args.pattern && args.sharded) throw new UsageError('Sharded channels have no patterns');
  let isListening = false;
  let lastError: Error | undefined;
  const options: PubSubRedisOptions = {
    maxQueue: 1000,
    maxQueueBytes: 16 * 2 ** 20,
    overflow: 'drop-oldest',
    deserializer: (bytes: Buffer, { channel }) => ({ time: new Date().toISOString(), topic: channel, bytes }),
    onEvent(event) {
      if (event.type === 'error') lastError = event.error;
      if (isListening) report(event);
    },
  };
  return withEngine(args, options, async (pubsub) => {
    const messages = pubsub.asyncIterator<TailedMessage>(args.topics, { pattern: args.pattern, signal });
    const ready = messages.ready().catch((error: Error) => {
      const { code, message } = diagnoseFailure(error);
      throw new Error(args.pattern && code === 'ACL_DENIED' ? `${message} ${PATTERN_RULES}` : message);
    });
    if (!(await within(PROBE_TIMEOUT_MS, ready))) throw new Error(diagnoseFailure(lastError).message);
    await ready;
    isListening = true;
    if (!args.pattern && args.topics.some((topic) => topic.includes('*')))
      notify('Without --pattern, a * stands only for itself.');
    notify('Listening. Press Ctrl+C to stop.');
    for await (const message of messages)
      if (!print(format(message, args))) await once(process.stdout, 'drain', { signal }).catch(noop);
    return true;
  });
}

function format({ time, topic, bytes }: TailedMessage, { json }: Arguments): string {
  const content = isUtf8(bytes) ? { body: bytes.toString() } : { base64: bytes.toString('base64') };
  if (json) return JSON.stringify({ time, topic, ...content });
  return `${time}  ${topic}  ${content.body ?? `(${bytes.length} bytes, in base64) ${content.base64}`}`;
}

function report(event: PubSubEvent): void {
  if (event.type === 'error') notify(event.error.message);
  if (event.type === 'disconnected' && event.role === 'subscriber') notify('The connection was lost.');
  if (event.type === 'gap') notify('Listening again. Messages may have been missed.');
  if (event.type === 'overflow') notify('The output is read too slowly, so messages are being dropped.');
}
