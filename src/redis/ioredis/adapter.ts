import type { AsyncContext } from '../../util/async-context';
import { listen } from '../../util/listen';
import type { IoredisClient, IoredisCluster } from './client';
import type { ClientAdapter } from '../client-adapter';
import type { Driver, Keyspace } from '../driver';
import { sanitize } from '../errors';
import { SlotTable } from '../pool/slot-table';
import { IoredisClusterDriver } from './cluster-driver';
import { copyOf } from './credentials';
import { IoredisDriver } from './driver';
import { contextCapturer } from './instrumentation';
import { checkSupported, isIoredis } from './internals';
import { keyspaceOf } from './keyspace';
import { quit } from './shutdown';

/** Adapts a `Redis` or `Cluster` of ioredis or iovalkey, a mock of one, or a custom client with the same methods. */
export class IoredisAdapter implements ClientAdapter {
  /**
   * False for a client that asks its sentinels for a replica. A replica keeps a publish to itself, and misses messages
   * without a sign when it loses its primary.
   */
  readonly sharesConnection: boolean;
  readonly usesSentinels: boolean;
  readonly slots: SlotTable | undefined;
  private readonly copies: Driver[] = [];

  private readonly endCopies = (): void => this.release();

  constructor(readonly client: IoredisClient) {
    checkSupported(client);
    const { sentinels, role } = client.options ?? {};
    this.usesSentinels = isIoredis(client) && Boolean(sentinels);
    this.sharesConnection = !(this.usesSentinels && role === 'slave');
    if (client.isCluster) this.slots = new SlotTable(new IoredisClusterDriver(client as IoredisCluster));
  }

  get hasConnection(): boolean {
    return this.slots !== undefined || isIoredis(this.client);
  }

  get keyspace(): Keyspace {
    return keyspaceOf(this.client);
  }

  get isOpen(): boolean {
    return ['connecting', 'connect', 'ready'].includes(this.client.status ?? 'ready');
  }

  get isUnopened(): boolean {
    return this.client.status === 'wait';
  }

  createDriver(): Driver {
    if (this.sharesConnection) return new IoredisDriver(this.client);
    this.client.off('end', this.endCopies).on('end', this.endCopies);
    return this.createSeparateDriver();
  }

  createSeparateDriver(): Driver {
    // The engine's own deadlines apply, and the client's could be shorter than a command blocks for.
    const copy = copyOf(this.client, { commandTimeout: undefined, socketTimeout: undefined, role: 'master' });
    const driver = new IoredisDriver(copy, this.client);
    this.copies.push(driver);
    return driver;
  }

  contextCapturer(command: string): () => AsyncContext | undefined {
    return contextCapturer(this.client, command);
  }

  watch(events: { connect(): void; error(error: Error): void }): () => void {
    return listen(this.client, {
      connect: () => events.connect(),
      error: (error: unknown) => events.error(sanitize(error)),
    });
  }

  release(): void {
    if (!this.sharesConnection) this.client.off('end', this.endCopies);
    for (const driver of this.copies.splice(0)) driver.disconnect();
    this.slots?.close();
  }

  quit(timeoutMs: number): Promise<void> {
    return quit(this.client, timeoutMs);
  }
}
