import type { SentinelGroup } from '../driver';
import { backoff } from '../retry';
import type { AnyClient, ServerClientClass } from './client';
import type { Dialer } from './driver';
import { optionsOfSentinel5 } from './internals';
import type { Link, Target } from './link';
import { SentinelDialer, verifyPrimary } from './sentinel-dialer';
import { SentinelFollower } from './sentinel-follower';

/** Stands for the sentinels until the client's options have been read, which is before any connection is up. */
const NOT_KNOWN_YET: SentinelGroup = { name: '', connect: () => [] };

/**
 * Connects to the primary of a Sentinel client whose options can't be read at once, as in version 5. It asks the
 * sentinels if it can get the options later, and otherwise follows the client.
 */
export class Sentinel5Dialer implements Dialer {
  /** The names of histories need the database before the client can tell us, so only this one is accepted. */
  readonly database = 0;
  private dialer: SentinelDialer | SentinelFollower | undefined;
  private choosing: Promise<void> | undefined;
  private closed = false;

  constructor(private readonly client: AnyClient) {}

  get Client(): ServerClientClass | undefined {
    return this.dialer?.Client;
  }

  get sentinels(): SentinelGroup {
    return this.dialer?.sentinels ?? NOT_KNOWN_YET;
  }

  async locate(): Promise<Target> {
    await (this.choosing ??= this.choose());
    if (this.closed) throw new Error('The engine has been closed');
    const target = await this.dialer!.locate();
    if (target.options.database)
      throw new Error('A Sentinel client of node-redis 5 must use database 0. Use node-redis 6');
    return target;
  }

  verify(link: Link): Promise<void> {
    return verifyPrimary(link);
  }

  retryDelay(retries: number): number {
    return backoff(retries + 1);
  }

  close(): void {
    this.closed = true;
    this.dialer?.close();
  }

  private async choose(): Promise<void> {
    const options = await optionsOfSentinel5(this.client);
    this.dialer = options ? new SentinelDialer(this.client, options) : new SentinelFollower(this.client);
  }
}
