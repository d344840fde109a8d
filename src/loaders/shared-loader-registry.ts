import { randomUUID } from 'node:crypto';
import { isObject, misuse } from '../util/check';
import { startApplicationTimeout } from '../util/timers';
import type { WatchedLoader } from './loader-pool';

type WatchedLoaders = ReadonlyMap<string, WatchedLoader>;

/**
 * The payload property that carries the token. GraphQL reserves names that start with `__`, so no field can select
 * it.
 */
const TOKEN_PROPERTY = '__loaders';
const MAX_SHARED_SETS = 1000;

interface SharedLoaders {
  readonly scope: string;
  readonly loaders: WatchedLoaders;
  readonly expires: number;
  readonly cancelTimer: () => void;
}

/**
 * Holds the loaders that mutations have passed on with `share`, oldest first. A random token in the published payload
 * leads from the event back to them.
 */
export class SharedLoaderRegistry {
  private readonly byToken = new Map<unknown, SharedLoaders>();

  constructor(private readonly ttl: number) {}

  /**
   * Copies the payload's fields as they would be sent. A `toJSON` method is applied now, since later it would drop
   * the token.
   */
  static fieldsOf(payload: unknown): Record<string, unknown> {
    const fields: unknown =
      isObject(payload) && typeof payload.toJSON === 'function' ? payload.toJSON() : payload;
    const isRecord = Object.prototype.toString.call(fields) === '[object Object]';
    if (!isRecord || ArrayBuffer.isView(payload)) {
      throw misuse('The payload of share', 'an object with fields, which can carry a token', payload);
    }
    return { ...(fields as object) };
  }

  /** Adds a token to the copied payload, and keeps the loaders under it. Without a scope, no loaders are kept. */
  register(
    copy: Record<string, unknown>,
    scope: string | undefined,
    loaders: WatchedLoaders | undefined,
  ): object {
    const { byToken, ttl } = this;
    const token = (copy[TOKEN_PROPERTY] = randomUUID());
    if (scope === undefined || !loaders) return copy;
    if (byToken.size === MAX_SHARED_SETS) this.release(byToken.keys().next().value);
    // Each entry has its own timer. If a test's fake clock swallows one timer, the later entries are still released.
    const cancelTimer = startApplicationTimeout(() => this.release(token), ttl);
    byToken.set(token, { scope, loaders, expires: performance.now() + ttl, cancelTimer });
    return copy;
  }

  /** Returns the loaders that were passed on with this payload, if they are of this scope and haven't expired. */
  find(payload: object, scope: string): WatchedLoaders | undefined {
    if (this.byToken.size === 0) return undefined;
    const shared = this.byToken.get((payload as Record<string, unknown>)[TOKEN_PROPERTY]);
    return shared?.scope === scope && performance.now() < shared.expires ? shared.loaders : undefined;
  }

  private release(token: unknown): void {
    this.byToken.get(token)?.cancelTimer();
    this.byToken.delete(token);
  }
}
