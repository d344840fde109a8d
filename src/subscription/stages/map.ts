import type { MessageMeta } from '../../core/delivery';
import { renewEvent, withValue } from '../../core/lookup';
import { isThenable } from '../../util/promises';
import type { MessageCallback } from '../spec';
import type { StageHost } from './host';
import type { Message } from './stage';
import { Transform } from './transform';

/** Puts the result of `map` in the place of each payload. */
export class MapStage extends Transform {
  /** The values that were needed before their messages were read. */
  private early: WeakMap<object, unknown> | undefined = undefined;

  constructor(
    host: StageHost,
    private readonly map: MessageCallback,
  ) {
    super(host, (message) => {
      const { early } = this;
      const { original, payload, meta } = message;
      const value = early?.has(original) ? early.get(original) : map(payload, meta);
      if (!isThenable(value)) return mapped(message, value);
      return Promise.resolve(value).then((settled) => mapped(message, settled));
    });
  }

  /** Maps a message on arrival, for a predicate that must see its value ahead of the throttle. It is mapped only once. */
  mapEarly({ original, payload }: Message, meta: MessageMeta): unknown {
    const early = (this.early ??= new WeakMap());
    if (!early.has(original)) early.set(original, this.map(payload, meta));
    return early.get(original);
  }
}

function mapped(message: Message, value: unknown): Message {
  if (value === message.payload) return message;
  // The value may be an earlier message that the application has kept.
  renewEvent(value);
  return withValue(message, value);
}
