import { callSafely, deferred, noop, within } from '../../util/promises';
import { ask } from '../command';
import type { SentinelGroup } from '../driver';
import { isReplyError, sanitize } from '../errors';
import { inTime, QUERY_TIMEOUT_MS, QueryConnection } from '../query';
import { backoff } from '../retry';
import { formatAddress, type HostAndPort } from '../pool/address';
import {
  type AnyClient,
  classOf,
  credentialsIn,
  mapAddress,
  type SentinelOptions,
  type ServerClientClass,
  type ServerOptions,
} from './client';
import { connectOnce, type Dialer, NodeRedisDriver } from './driver';
import { optionsOfSentinel5, primaryClientOf } from './internals';
import type { Link, Target } from './link';
import { knownNodeClass, rememberNodeClass } from './node-classes';
import { ServerDialer } from './server-dialer';

/**
 * Connects to the primary that the sentinels name. It asks them itself, because a Sentinel client of node-redis waits
 * for ever for a frozen sentinel, and doesn't say when its subscriptions were interrupted.
 */
export class SentinelDialer implements Dialer {
  readonly database: number;
  /** The class of node-redis's clients of one server. It is known once the primary has been reached. */
  Client: ServerClientClass | undefined;
  /** The sentinels as they are announced, in the order in which to ask them. */
  private known: HostAndPort[] | undefined;
  /** They are read by the first search, before anything else needs them. */
  private options!: SentinelOptions;
  private search: Promise<Target> | undefined;
  /** Ends whatever the search is waiting for. */
  private cancel = noop;
  private closed = false;

  constructor(
    private readonly supplied: AnyClient,
    /** A client of version 5 can't give its options at once. */
    private readonly givenOptions: SentinelOptions | undefined,
  ) {
    this.database = Number(givenOptions?.nodeClientOptions?.database ?? 0);
    this.Client = knownNodeClass(supplied);
  }

  get sentinels(): SentinelGroup {
    return {
      name: this.options.name,
      connect: () =>
        this.options.sentinelRootNodes.map((node) => {
          const renewed = (): ServerOptions => credentialsIn(this.sentinelOptions(node));
          return new NodeRedisDriver(new ServerDialer(this.Client!, this.sentinelOptions(node), renewed));
        }),
    };
  }

  /** The drivers of one client share a search that is under way. */
  locate(): Promise<Target> {
    return (this.search ??= this.askEachSentinel().finally(() => (this.search = undefined)));
  }

  /** Rejects if the link leads to a replica, because a sentinel may still name a server that has been demoted. */
  async verify(link: Link): Promise<void> {
    const info = await inTime(ask(link.commands, 'info', 'replication'), link).catch((error: Error) => {
      if (!isReplyError(error)) throw error;
    });
    if (/^role:slave/m.test(String(info))) throw new Error('The server that the sentinels name is a replica');
  }

  retryDelay(retries: number): number {
    return backoff(retries + 1);
  }

  close(): void {
    this.closed = true;
    this.cancel();
  }

  private async readOptions(): Promise<SentinelOptions> {
    const options = await optionsOfSentinel5(this.supplied);
    if (!options)
      throw new Error("This version of node-redis doesn't show how its Sentinel client connects. Use 5 or 6");
    // The names of histories have needed the database before this could tell.
    if (options.nodeClientOptions?.database)
      throw new Error('A Sentinel client of node-redis 5 must use database 0. Use node-redis 6');
    return options;
  }

  private async askEachSentinel(): Promise<Target> {
    this.options ??= this.givenOptions ?? (await this.readOptions());
    let lastError: Error | undefined;
    for (const sentinel of this.known ?? this.options.sentinelRootNodes) {
      try {
        if (this.closed) break;
        this.Client ??= await this.findClass(sentinel);
        rememberNodeClass(this.supplied, this.Client);
        if (!this.closed) return await this.askSentinel(sentinel);
      } catch (error) {
        lastError = sanitize(error);
      }
    }
    throw new Error(`No sentinel led to the primary. The last error was: ${lastError?.message}`);
  }

  private async askSentinel(sentinel: HostAndPort): Promise<Target> {
    const { name, nodeClientOptions } = this.options;
    const Client = this.Client!;
    const connection = new QueryConnection(connectOnce({ Client, options: this.sentinelOptions(sentinel) }));
    this.cancel = () => connection.close();
    try {
      const [primary, others] = await Promise.all([
        connection.ask('sentinel', 'get-master-addr-by-name', name),
        connection.ask('sentinel', 'sentinels', name).catch(() => []),
      ]);
      if (!Array.isArray(primary)) throw new Error(`The sentinel knows no primary named "${name}"`);
      this.remember([sentinel, ...this.options.sentinelRootNodes, ...(others as unknown[][]).map(addressIn)]);
      const address = { host: String(primary[0]), port: Number(String(primary[1])) };
      return { Client, options: this.optionsFor(address, nodeClientOptions) };
    } finally {
      connection.close();
    }
  }

  private remember(sentinels: HostAndPort[]): void {
    this.known = [...new Map(sentinels.map((node) => [formatAddress(node), node])).values()];
  }

  /** Connects a copy of the supplied client through one sentinel, only to see which class it connects with. */
  private async findClass(sentinel: HostAndPort): Promise<ServerClientClass> {
    const abort = new AbortController();
    const singleAttempt = (options: ServerOptions | undefined): ServerOptions => ({
      ...options,
      socket: { ...options?.socket, reconnectStrategy: false, signal: abort.signal },
    });
    const Sentinel = this.supplied.constructor as new (options: object) => AnyClient;
    const copy = new Sentinel({
      ...this.options,
      sentinelRootNodes: [sentinel],
      nodeClientOptions: singleAttempt(this.options.nodeClientOptions),
      sentinelClientOptions: singleAttempt(this.options.sentinelClientOptions),
      clientSideCache: undefined,
      masterPoolSize: 1,
      replicaPoolSize: 0,
      maxCommandRediscovers: 0,
      reserveClient: false,
      scanInterval: 0,
    });
    const { promise, resolve, reject } = deferred<ServerClientClass>();
    this.cancel = () => reject(new Error('The search was cancelled'));
    // The client emits some errors as text, and then again as objects.
    copy.on('error', (error: unknown) => typeof error === 'string' || reject(error));
    copy.on('client-error', ({ error }: { error: unknown }) => reject(error));
    const connecting = copy.connect();
    connecting
      .then(() => primaryClientOf(copy))
      .then(classOf)
      .then(resolve, reject);
    const isInTime = await within(2 * QUERY_TIMEOUT_MS, promise);
    callSafely(() => copy.destroy(), noop);
    abort.abort();
    if (!isInTime) throw new Error(`${sentinel.host}:${sentinel.port} or its primary did not answer in time`);
    return promise;
  }

  private sentinelOptions(sentinel: HostAndPort): ServerOptions {
    const options = this.optionsFor(sentinel, this.options.sentinelClientOptions);
    return { ...options, socket: { ...options.socket, reconnectStrategy: undefined } };
  }

  private optionsFor(announced: HostAndPort, own: ServerOptions | undefined): ServerOptions {
    return {
      RESP: this.options.RESP,
      ...own,
      socket: { ...own?.socket, ...mapAddress(this.options, announced) },
    };
  }
}

/** Reads the address from a sentinel's description, which is a list of names and values. */
function addressIn(fields: unknown[]): HostAndPort {
  const texts = fields.map(String);
  return { host: texts[texts.indexOf('ip') + 1]!, port: Number(texts[texts.indexOf('port') + 1]) };
}
