import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Hub } from '../core/hub';
import type { Signer } from '../core/transport';
import { withoutContext } from '../util/async-context';
import { LruCache } from '../util/lru-cache';
import { startInterval, stopTimer, type Timer } from '../util/timers';
import type { KeyStore } from './history';

const SIGNATURE = /^([\w-]{8})([\w-]{22})$/;
const MAC_LENGTH = 22;
/** How often an engine without a heartbeat stores its key again. */
const DEFAULT_RENEWAL_MS = 5000;
const MAX_KNOWN_KEYS = 1000;

/**
 * Signs text so that any engine on the same Redis can verify it.
 *
 * Each engine makes up a key of its own, and a signature names the key. So signing never waits for Redis, no two
 * engines have to agree on anything, and every restart is a rotation. From its first signature on, an engine stores its
 * key at every heartbeat, which also brings it back after a flush.
 */
export class SigningKeys implements Signer {
  private readonly id = randomBytes(6).toString('base64url');
  private readonly secret = randomBytes(32).toString('base64url');
  /** The secrets of other engines, by their ids. */
  private readonly known = new LruCache<string, string>({ entries: MAX_KNOWN_KEYS });
  private renewal: Timer | undefined;
  private isStoring = false;
  /** Set until the first attempt to store the key has ended. Each member lets a call of `verify` go on. */
  private waitingForKey: Set<() => void> | undefined;
  private hasReportedFailure = false;

  constructor(
    private readonly hub: Hub,
    /** Without one, only this engine can verify its signatures. */
    private readonly store: KeyStore | undefined,
  ) {}

  sign(text: string): string {
    this.keepStored();
    return this.id + mac(this.secret, text);
  }

  async verify(text: string, signature: string, signal: AbortSignal): Promise<boolean> {
    const [, id, given] = SIGNATURE.exec(signature) ?? [];
    const secret = id && (await this.secretOf(id, signal));
    if (!secret || !timingSafeEqual(Buffer.from(given!), Buffer.from(mac(secret, text)))) return false;
    // The client is about to give up a good signature for ours, which is of no use elsewhere until our key is stored.
    this.keepStored();
    if (this.waitingForKey && !signal.aborted) await this.whenFirstStored(this.waitingForKey, signal);
    return true;
  }

  close(): void {
    stopTimer(this.renewal);
  }

  private async secretOf(id: string, signal: AbortSignal): Promise<string | undefined> {
    const { known } = this;
    if (id === this.id) return this.secret;
    const secret = known.get(id) ?? (await this.store?.load(id, signal));
    if (secret !== undefined) known.set(id, secret);
    return secret;
  }

  private keepStored(): void {
    const { store, hub } = this;
    if (this.renewal || !store || hub.closed) return;
    this.waitingForKey = new Set();
    const save = (): void => void this.save(store);
    this.renewal = startInterval(save, hub.limits.heartbeat || DEFAULT_RENEWAL_MS).unref();
    withoutContext(save);
  }

  private async save(store: KeyStore): Promise<void> {
    if (this.isStoring) return;
    this.isStoring = true;
    try {
      await store.save(this.id, this.secret);
    } catch (error) {
      if (!this.hasReportedFailure && !this.hub.closed) this.hub.reporter.error(error);
      this.hasReportedFailure = true;
    }
    this.isStoring = false;
    for (const goOn of this.waitingForKey ?? []) goOn();
    this.waitingForKey = undefined;
  }

  private whenFirstStored(waiting: Set<() => void>, signal: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const goOn = (): void => {
        waiting.delete(goOn);
        resolve();
      };
      waiting.add(goOn);
      signal.addEventListener('abort', goOn);
    });
  }
}

function mac(secret: string, text: string): string {
  return createHmac('sha256', secret).update(text).digest('base64url').slice(0, MAC_LENGTH);
}
