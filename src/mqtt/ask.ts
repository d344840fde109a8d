import { withoutContext } from '../util/async-context';
import { isObject, misuse } from '../util/check';
import { isThenable } from '../util/promises';
import { microtask } from '../util/timers';

/**
 * Calls `publishOptions` or `subscribeOptions`, and then one of the two callbacks, never before this
 * returns. An answer that is there at once costs no promise: it is returned, and neither is called.
 * The question runs in the caller's async context, and the callbacks in none.
 */
export function ask<Options>(
  name: string,
  question: () => unknown,
  answered: (options: Options) => void,
  failed: (error: unknown) => void,
): Options | undefined {
  const read = (answer: unknown): Options => {
    const options = answer ?? {};
    if (!isObject(options)) throw misuse(`The result of ${name}`, 'an object', options);
    // The client would end its connection over any other.
    const qos = options.qos ?? 0;
    if (qos !== 0 && qos !== 1 && qos !== 2) throw misuse(`The qos from ${name}`, '0, 1 or 2', qos);
    return { ...options, qos } as Options;
  };
  try {
    const answer = question();
    if (!isThenable(answer)) return read(answer);
    Promise.resolve(answer)
      .then(read)
      .then(
        (options) => withoutContext(answered, options),
        (error: unknown) => withoutContext(failed, error),
      );
  } catch (error) {
    microtask(() => withoutContext(failed, error));
  }
  return undefined;
}
