// A custom client is one whose connection we can't see: ioredis-mock, or an object that the application made. Its
// methods are called in the same way as graphql-redis-subscriptions calls them.
import type { Body } from '../../core/delivery';
import type { Handlers } from '../../util/listen';
import { isThenable } from '../../util/promises';
import { microtask } from '../../util/timers';
import type { IoredisClient } from './client';

type CommandMethod = (...args: unknown[]) => unknown;

/** Calls a client's method for a command, and resolves with the answer, whether a callback or a promise gives it. */
export function callMethod(client: IoredisClient, name: string, args: Body[]): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const methods = client as unknown as Record<string, CommandMethod | undefined>;
    const method = (isPubSub(name) ? undefined : methods[`${name}Buffer`]) ?? methods[name];
    if (typeof method !== 'function') throw new TypeError(`The client has no ${name} method`);
    const callback = (error: unknown, reply: unknown): void => (error ? reject(error) : resolve(reply));
    const subscribes = /^[ps]?subscribe$/.test(name);
    const declaresCallback = method.length > args.length;
    const result = method.apply(client, subscribes || declaresCallback ? [...args, callback] : args);
    // A spy declares no parameters, so only a `subscribe` that declares just the channel is known not to call back.
    const callsBack = declaresCallback || (subscribes && method.length === 0);
    if (isThenable(result)) result.then(resolve, reject);
    else if (!callsBack) resolve(result);
  });
}

/** Calls a custom client's method for a command. Such a client may accept only one channel in each call. */
export function callCustomClient(client: IoredisClient, name: string, args: Body[]): Promise<unknown> {
  if (!name.endsWith('subscribe') || args.length === 1) return callMethod(client, name, args);
  return Promise.all(args.map((channel) => callMethod(client, name, [channel])));
}

/** Whether the command publishes, subscribes or unsubscribes. */
export function isPubSub(name: string): boolean {
  return name.endsWith('publish') || name.endsWith('subscribe');
}

/**
 * Returns the listeners for a custom client's messages. Most clients emit either a text event or a binary one. An
 * object that forwards to ioredis emits both, the text first, so a text is held for one microtask to see whether the
 * same message follows as bytes.
 */
export function customClientListeners(
  client: IoredisClient,
  deliver: (channel: string, body: Body, pattern?: string) => void,
): Handlers {
  // ioredis-mock is known to emit one event for each message, so equal text and bytes from it are two messages.
  const mayRepeat = !('patternChannels' in client);
  let held: [channel: string, body: Body, pattern?: string] | undefined;
  const release = (): void => {
    const message = held;
    held = undefined;
    if (message) deliver(...message);
  };
  const text = (channel: Body, body: Body, pattern?: Body): void => {
    release();
    held = [channel.toString(), body, pattern?.toString()];
    microtask(release);
  };
  const bytes = (channel: Body, body: Body, pattern?: Body): void => {
    const [name, matched] = [channel.toString(), pattern?.toString()];
    if (mayRepeat && held?.[0] === name && held[2] === matched && held[1] === body.toString())
      held = undefined;
    release();
    deliver(name, body, matched);
  };
  return {
    smessageBuffer: (channel: Body, body: Body) => bytes(channel, body),
    pmessageBuffer: (pattern: Body, channel: Body, body: Body) => bytes(channel, body, pattern),
    messageBuffer: (channel: Body, body: Body) => bytes(channel, body),
    smessage: (channel: Body, body: Body) => text(channel, body),
    pmessage: (pattern: Body, channel: Body, body: Body) => text(channel, body, pattern),
    message: (channel: Body, body: Body) => text(channel, body),
  };
}
