import { withoutContext } from '../util/async-context';
import { isObject, misuse } from '../util/check';
import { isThenable } from '../util/promises';
import { microtask } from '../util/timers';

/**
 * Calls the application's `publishOptions` or `subscribeOptions`, and checks the result. A valid synchronous result
 * is returned, which saves a promise. Otherwise this returns `undefined`, and calls `onResolved` or `onError` later.
 * The resolver runs in the caller's async context, and the two callbacks run in an empty one.
 */
export function resolveOptions<Options>(
  name: string,
  resolver: () => unknown,
  onResolved: (options: Options) => void,
  onError: (error: unknown) => void,
): Options | undefined {
  const read = (result: unknown): Options => {
    const options = result ?? {};
    if (!isObject(options)) throw misuse(`The result of ${name}`, 'an object', options);
    // Any other QoS would make the client end its connection.
    const qos = options.qos ?? 0;
    if (qos !== 0 && qos !== 1 && qos !== 2) throw misuse(`The qos from ${name}`, '0, 1 or 2', qos);
    return { ...options, qos } as Options;
  };
  try {
    const result = resolver();
    if (!isThenable(result)) return read(result);
    Promise.resolve(result)
      .then(read)
      .then(
        (options) => withoutContext(onResolved, options),
        (error: unknown) => withoutContext(onError, error),
      );
  } catch (error) {
    microtask(() => withoutContext(onError, error));
  }
  return undefined;
}
