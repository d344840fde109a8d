import { callSafely, noop } from '../../util/promises';
import type { ClusterDriver, ClusterEvents, Driver, Seed } from '../driver';
import { formatAddress, type HostAndPort, parseAddress } from '../pool/address';
import {
  type AnyClient,
  classOf,
  type ClusterOptions,
  forAnyNode,
  mapAddress,
  type ServerClientClass,
  type ServerOptions,
} from './client';
import { connectOnce } from './driver';
import type { Lifetime } from './lifetime';
import { knownNodeClass, rememberNodeClass } from './node-classes';

interface NodeConnector extends AnyClient {
  nodeClient(node: HostAndPort & { address: string; client?: AnyClient }): Promise<unknown>;
}

/** Reaches the nodes of a Cluster that a client of node-redis describes. That client need not be connected. */
export class NodeRedisClusterDriver implements ClusterDriver {
  /** The class of node-redis's clients of one server. */
  readonly Client: ServerClientClass;
  readonly database: number;
  private readonly rootNodes: Seed[];
  private isNeeded = false;

  constructor(
    supplied: AnyClient,
    private readonly options: ClusterOptions,
    private readonly lifetime: Lifetime,
  ) {
    this.database = Number(forAnyNode(options.defaults).database ?? 0);
    this.Client = knownNodeClass(supplied) ?? nodeClassOf(supplied as NodeConnector);
    rememberNodeClass(supplied, this.Client);
    this.rootNodes = options.rootNodes.map((node) => () => this.connect(node));
  }

  get ready(): boolean {
    return this.isNeeded || this.lifetime.state === 'open';
  }

  get ended(): boolean {
    return this.lifetime.state === 'closed';
  }

  attach(events: ClusterEvents): () => void {
    return this.lifetime.observe(() => events.changed());
  }

  connectIfLazy(): void {
    this.isNeeded = true;
  }

  seeds(): Seed[][] {
    return [this.rootNodes];
  }

  translate(announced: string): string {
    return formatAddress(mapAddress(this.options, parseAddress(announced)));
  }

  connectTo(address: string): Driver {
    return this.connect({ url: undefined, socket: { ...parseAddress(address) } });
  }

  private connect(own: ServerOptions): Driver {
    const { RESP } = this.options;
    // As in node-redis, a root node's URL takes the place of one in the defaults.
    const defaults = own.url ? this.options.defaults : forAnyNode(this.options.defaults);
    const options = { RESP, ...defaults, ...own, socket: { ...defaults?.socket, ...own.socket } };
    return connectOnce({ Client: this.Client, options });
  }
}

/**
 * Returns the class with which a Cluster client reaches its nodes. `nodeClient` makes a client for any node at once,
 * and with a port that can't exist, that client connects to nothing.
 */
function nodeClassOf(cluster: NodeConnector): ServerClientClass {
  const abort = new AbortController();
  const copy = cluster.duplicate({
    defaults: { socket: { reconnectStrategy: false, signal: abort.signal } },
    nodeAddressMap: undefined,
    clientSideCache: undefined,
  });
  const node: Parameters<NodeConnector['nodeClient']>[0] = { host: '127.0.0.1', port: -1, address: '' };
  callSafely(() => copy.on('error', noop).nodeClient(node), noop);
  const { client } = node;
  callSafely(() => client?.destroy(), noop);
  abort.abort();
  if (!client)
    throw new TypeError("This version of node-redis doesn't show the clients of a Cluster's nodes");
  return classOf(client);
}
