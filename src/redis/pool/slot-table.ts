import { withoutContext } from '../../util/async-context';
import { deferred, within } from '../../util/promises';
import { nextTick } from '../../util/timers';
import type { ClusterDriver, ClusterEvents, Seed } from '../driver';
import { sanitize } from '../errors';
import { QueryConnection } from '../query';
import { RetryTimer } from '../retry';
import { formatAddress } from './address';
import { SLOTS } from './slots';

/** If a node hasn't answered after this long, the next one is asked as well. */
const PATIENCE_MS = 500;

/** One entry of the reply to CLUSTER SLOTS. The first node is the master. A client may give numbers as text. */
type SlotRange = [first: unknown, last: unknown, ...nodes: [host: Buffer | null, port: unknown][]];

/**
 * Knows which node of a Cluster serves each slot, for all pools of one client. It asks the nodes itself. A client of
 * node-redis can't be told to look again, and may not be connected at all. One of ioredis asks only the nodes that it
 * knows, so it loses a Cluster whose nodes all have new addresses.
 */
export class SlotTable {
  readonly observers = new Set<ClusterEvents>();
  /** The master of each slot. It is empty until a node has answered. */
  owners: (string | undefined)[] = [];
  masters = new Set<string>();
  nodes = new Set<string>();
  /** The connections to the nodes that have been asked. */
  private readonly connections = new Map<Seed, QueryConnection>();
  private readonly retryTimer = new RetryTimer(() => this.followClient());
  private refreshing: Promise<void> | undefined;
  /** Grows at each `reset`, which ends the refresh that is under way. */
  private generation = 0;
  private closed = false;

  constructor(readonly driver: ClusterDriver) {}

  get ready(): boolean {
    return this.owners.length > 0;
  }

  /** Works like the driver's `attach`, and reports the table's own events too. */
  attach(events: ClusterEvents, silenceLimit: number | false): () => void {
    const changed = (): void => {
      this.followClient();
      events.changed();
    };
    const detach = this.driver.attach({ ...events, changed }, silenceLimit);
    this.observers.add(events);
    nextTick(changed);
    return () => {
      detach();
      this.observers.delete(events);
    };
  }

  /** Starts looking for the Cluster, if the client was waiting for its first command to do so. */
  connectIfLazy(): void {
    this.driver.connectIfLazy();
    this.followClient();
  }

  /** Looks again, if the Cluster has been found. It never rejects, and callers share a refresh that is under way. */
  async refresh(): Promise<void> {
    if (this.ready) await this.search();
  }

  close(): void {
    this.closed = true;
    this.retryTimer.stop();
    this.reset();
  }

  private followClient(): void {
    if (this.closed || this.driver.ended) this.reset();
    else if (this.driver.ready && !this.ready && !this.retryTimer.pending) void this.search();
  }

  private search(): Promise<void> {
    return (this.refreshing ??= withoutContext(() =>
      this.askEachNode().finally(() => {
        this.refreshing = undefined;
        if (!this.ready) this.retryTimer.schedule();
      }),
    ));
  }

  private reset(): void {
    this.generation++;
    this.owners = [];
    this.masters = this.nodes = new Set();
    this.closeUnknown();
  }

  /** The order is random, so that a node which is cut off from the others isn't believed for long. */
  private async *nodesToAsk(): AsyncIterable<Seed> {
    const { nodes } = this;
    yield* shuffled([...nodes]);
    for await (const seeds of this.driver.seeds())
      yield* shuffled(seeds.filter((seed) => typeof seed !== 'string' || !nodes.has(seed)));
  }

  private async askEachNode(): Promise<void> {
    const { generation } = this;
    const answered = deferred();
    let isAnswered = false;
    let lastNodeError: Error | undefined;
    const isOver = (): boolean => isAnswered || generation !== this.generation;
    const ask = async (node: Seed): Promise<void> => {
      let connection: QueryConnection | undefined;
      try {
        connection = this.connectionTo(node);
        const ranges = (await connection.ask('cluster', 'slots')) as SlotRange[];
        if (isOver()) return;
        this.update(ranges, connection.driver.address.host!);
        isAnswered = true;
        answered.resolve();
      } catch (error) {
        connection?.close();
        if (isOver()) return;
        lastNodeError = sanitize(error);
        for (const observer of this.observers) observer.nodeError(lastNodeError, connection?.driver.address);
      }
    };

    const questions: Promise<void>[] = [];
    for await (const node of this.nodesToAsk()) {
      if (isOver()) return;
      questions.push(ask(node));
      if (!(await within(PATIENCE_MS, Promise.race([questions.at(-1), answered.promise])))) this.closeIdle();
      if (isOver()) return;
    }
    await Promise.race([Promise.all(questions), answered.promise]);
    if (isOver()) return;
    const error = new Error('Failed to refresh slots cache.', { cause: lastNodeError });
    for (const observer of this.observers) observer.error(error);
  }

  /** Whatever has silenced one connection may have silenced the others, and each would cost another wait. */
  private closeIdle(): void {
    for (const connection of this.connections.values())
      if (connection.up && !connection.busy) connection.close();
  }

  private connectionTo(node: Seed): QueryConnection {
    let connection = this.connections.get(node);
    if (!connection || connection.ended) {
      const driver = typeof node === 'string' ? this.driver.connectTo(node) : node();
      this.connections.set(node, (connection = new QueryConnection(driver, this.driver.queryTimeout)));
    }
    return connection;
  }

  private update(ranges: SlotRange[], askedHost: string): void {
    if (ranges.length === 0) throw new Error('The node knows of no slots');
    const owners = Array.from<string | undefined>({ length: SLOTS });
    const [masters, nodes] = [new Set<string>(), new Set<string>()];
    for (const [first, last, ...shard] of ranges) {
      // A node that doesn't know its own host announces none.
      const addresses = shard.map(([host, port]) =>
        this.driver.translate(formatAddress({ host: host?.toString() || askedHost, port: Number(port) })),
      );
      owners.fill(addresses[0], Number(first), Number(last) + 1);
      masters.add(addresses[0]!);
      for (const address of addresses) nodes.add(address);
    }
    const isFirst = !this.ready;
    [this.owners, this.masters, this.nodes] = [owners, masters, nodes];
    this.closeUnknown();
    if (isFirst) for (const observer of this.observers) observer.changed();
  }

  private closeUnknown(): void {
    for (const [node, connection] of this.connections) {
      if (typeof node === 'string' && this.nodes.has(node)) continue;
      connection.close();
      this.connections.delete(node);
    }
  }
}

function shuffled<Item>(items: Item[]): Item[] {
  return items
    .map((item) => ({ item, rank: Math.random() }))
    .sort((a, b) => a.rank - b.rank)
    .map(({ item }) => item);
}
