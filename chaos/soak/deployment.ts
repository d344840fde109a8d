import { until } from '../../devkit/until';
import type { Topology } from '../topologies/topology';
import { Child } from './child';
import type { ClientsCommands, ClientsJob } from './clients';
import type { Sample } from './samples';
import type { ServerCommands, ServerJob } from './server';
import { TTL_MS } from './workload';

/** Generous, since `npm run chaos` is what times a recovery. */
const PATIENCE_MS = 20_000;
const MB = 1024 * 1024;

const sum = (values: number[]): number => values.reduce((total, value) => total + value, 0);

/** Two servers and their clients on one topology. */
export class Deployment {
  readonly #servers: Child<ServerCommands>[];
  #clients: Child<ClientsCommands> | undefined;

  constructor(
    private readonly topology: Topology,
    library: string,
    private readonly seed: number,
  ) {
    // Each server has one role's relays to itself, so that some faults strike only one of them.
    this.#servers = (['publisher', 'subscriber'] as const).map((role, i) => {
      const job: ServerJob = { library, target: topology.target(role), seed: `${seed}/server/${i}` };
      return new Child(`Server ${i + 1}`, 'server.ts', job);
    });
  }

  async start(): Promise<void> {
    const job: ClientsJob = { urls: await this.#askServers('listen'), seed: `${this.seed}/clients` };
    this.#clients = new Child('The process of the clients', 'clients.ts', job);
    await this.#askServers('start');
    await this.#clients.ask('start');
    await this.flow('the start');
  }

  /** Waits until both servers have delivered a new post on both kinds of topic. */
  async flow(after: string): Promise<void> {
    const since = Date.now();
    const flowed = async () => {
      await this.#askServers('stats');
      return (await this.report()).flowedAt > since;
    };
    await until(flowed, `messages to flow after ${after}`, PATIENCE_MS);
  }

  report() {
    return this.#clients!.ask('report');
  }

  async sample(): Promise<Omit<Sample, 'minute' | 'faults'>> {
    const weights = await this.#askServers('weigh');
    const stats = await this.#askServers('stats');
    const { sockets, results } = await this.report();
    const most = (name: keyof (typeof weights)[number]) => Math.max(...weights.map((it) => it[name]));
    return {
      sockets,
      results,
      published: sum(stats.map((it) => it.published)),
      dropped: sum(stats.map((it) => it.dropped)),
      subscriptions: sum(stats.map((it) => it.subscriptions)),
      heap: most('heap') / MB,
      buffers: most('buffers') / MB,
      handles: most('handles'),
      ...(await this.#inRedis()),
    };
  }

  /** Sends the clients away and stops publishing. Names whatever is left once every key should have expired. */
  async drain(): Promise<string[]> {
    await this.#clients!.ask('stop');
    await this.#askServers('stop');
    const deadline = Date.now() + TTL_MS + PATIENCE_MS / 2;
    const settled = async () => {
      const left = await this.#leftovers();
      return left.length === 0 || Date.now() > deadline ? left : undefined;
    };
    return until(settled, 'the servers and Redis to answer', TTL_MS + PATIENCE_MS);
  }

  async kill(): Promise<void> {
    await this.#clients?.kill();
    await Promise.all(this.#servers.map((server) => server.kill()));
  }

  async #leftovers(): Promise<string[]> {
    const stats = await this.#askServers('stats');
    const names = ['sockets', 'subscriptions', 'topics', 'queued', 'pending'] as const;
    const held = names.map((name) => [name, sum(stats.map((it) => it[name]))] as const);
    return [...held, ...Object.entries(await this.#inRedis())]
      .filter(([, count]) => count > 0)
      .map(([name, count]) => `Left after the clients had gone: ${count} ${name}`);
  }

  async #inRedis(): Promise<{ keys: number; channels: number }> {
    const channels = new Set<string>();
    let keys = 0;
    for (const server of this.topology.servers) {
      keys += await server.call<number>('DBSIZE');
      const listing = this.topology.target('subscriber').sharded ? 'SHARDCHANNELS' : 'CHANNELS';
      for (const name of await server.call<string[]>('PUBSUB', listing)) channels.add(name);
    }
    channels.delete('__sentinel__:hello');
    return { keys, channels: channels.size };
  }

  #askServers<Name extends keyof ServerCommands>(name: Name) {
    return Promise.all(this.#servers.map((server) => server.ask(name)));
  }
}
