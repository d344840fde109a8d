import { Redis } from 'ioredis';
import type { RedisServer } from '../../devkit/redis-server';
import type { Finding } from '../checker';
import { type Message, now } from '../history';

/** One unbroken subscription to a node. */
interface Watch {
  node: number;
  from: number;
  to: number;
}

/**
 * Listens on every node of a Cluster, past the relays. If a node's own listener missed a message while it was
 * subscribed, the message was lost between the nodes, where no client can see it.
 */
export class Witness {
  readonly #clients: Redis[];
  readonly #watches: Watch[] = [];
  /** By namespace and message number, one bit for each node that had it. */
  readonly #seen = new Map<string, number[]>();
  /** Each node's subscribers, as `CLIENT LIST` gave them after each fault. */
  readonly #surveys: { at: number; lists: string[] }[] = [];

  constructor(private readonly nodes: RedisServer[]) {
    this.#clients = nodes.map((server, node) => this.#listen(server, node));
  }

  /** Notes which node each subscriber is on. Every node must be running. */
  async locate(): Promise<void> {
    const ask = (node: RedisServer) => node.call<string>('CLIENT', 'LIST', 'TYPE', 'pubsub');
    this.#surveys.push({ at: now(), lists: await Promise.all(this.nodes.map(ask)) });
  }

  /** Whether the message never reached the node that the namespace's subscriber was on after that fault. */
  missed(namespace: string, { n, sentAt, at }: Finding): boolean {
    const survey = this.#surveys.find((candidate) => candidate.at >= at) ?? this.#surveys.at(-1);
    const seenBy = this.#seen.get(namespace)?.[n] ?? 0;
    return this.#watches.some(({ node, from, to }) => {
      const isHome = survey?.lists[node]!.includes(`name=${namespace}.subscriber `);
      return isHome && from < sentAt && at < to && (seenBy & (1 << node)) === 0;
    });
  }

  stop(): void {
    for (const client of this.#clients) client.disconnect();
  }

  #listen({ host, port }: RedisServer, node: number): Redis {
    const client = new Redis({ host, port, autoResubscribe: false, retryStrategy: () => 20 });
    let watch: Watch | undefined;
    const begin = () => this.#watches.push((watch = { node, from: now(), to: Infinity }));
    // A node that is down is part of the plan, and `ready` comes again.
    client.on('error', () => {});
    // A node that is unwell may refuse, and a new connection then asks again.
    const reconnect = () => client.stream.destroy();
    client.on('ready', () => void client.psubscribe('*.{?}').then(begin, reconnect));
    client.on('close', () => watch && (watch.to = Math.min(watch.to, now())));
    client.on('pmessage', (_pattern: string, channel: string, body: string) => {
      const namespace = channel.slice(0, channel.indexOf('.'));
      if (!this.#seen.has(namespace)) this.#seen.set(namespace, []);
      const seen = this.#seen.get(namespace)!;
      const { n } = JSON.parse(body) as Message;
      seen[n] = (seen[n] ?? 0) | (1 << node);
    });
    return client;
  }
}
