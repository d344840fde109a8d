import { randomUUID } from 'node:crypto';
import { isObject, misuse } from '../util/check';
import { startApplicationTimeout } from '../util/timers';
import type { LoaderSet } from './sets';

/** GraphQL reserves names that start so, so no field can select it. */
const TOKEN = '__loaders';
const MOST = 1000;

interface Handover {
  readonly scope: string;
  readonly set: LoaderSet;
  readonly expires: number;
  readonly cancelTimer: () => void;
}

/** The loaders that mutations have passed on to their events, oldest first. */
export class SharedLoaderRegistry {
  private readonly byToken = new Map<unknown, Handover>();

  constructor(private readonly ttl: number) {}

  /** The payload's fields, as they would be sent. A `toJSON` would leave the token out, so it is applied here. */
  static copyOf(payload: unknown): Record<string, unknown> {
    const fields: unknown =
      isObject(payload) && typeof payload.toJSON === 'function' ? payload.toJSON() : payload;
    const isRecord = Object.prototype.toString.call(fields) === '[object Object]';
    if (!isRecord || ArrayBuffer.isView(payload)) {
      throw misuse('The payload of share', 'an object with fields, which can carry a token', payload);
    }
    return { ...(fields as object) };
  }

  /** Adds a token to the copy. Without a scope it leads to nothing. */
  offer(copy: Record<string, unknown>, scope: string | undefined, set: LoaderSet): object {
    const { byToken, ttl } = this;
    const token = (copy[TOKEN] = randomUUID());
    if (scope === undefined) return copy;
    if (byToken.size === MOST) this.release(byToken.keys().next().value);
    // Each has its own timer, so that one which was lost with a test's fake clock doesn't keep the later ones.
    const cancelTimer = startApplicationTimeout(() => this.release(token), ttl);
    byToken.set(token, { scope, set, expires: performance.now() + ttl, cancelTimer });
    return copy;
  }

  take(payload: object, scope: string | undefined): LoaderSet | undefined {
    if (this.byToken.size === 0) return undefined;
    const handover = this.byToken.get((payload as Record<string, unknown>)[TOKEN]);
    return handover && handover.scope === scope && performance.now() < handover.expires
      ? handover.set
      : undefined;
  }

  private release(token: unknown): void {
    this.byToken.get(token)?.cancelTimer();
    this.byToken.delete(token);
  }
}
