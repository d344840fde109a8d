import type { IClientSubscribeOptions, Packet } from 'mqtt';
import type { Client } from './client';
import type { Filter } from './filter';
import type { Remembered } from './internals';

type QoS = IClientSubscribeOptions['qos'];

/** One engine's subscriptions on a client. */
export interface Tenant {
  /** By their text on the wire. */
  readonly filters: Map<string, Filter>;
  /** Whether its filters carry subscription identifiers. */
  readonly identified: boolean;
  /** The filter may have to be asked for. */
  touch(filter: Filter): void;
}

const byClient = new WeakMap<Client, SharedClientRegistry>();

/**
 * All who subscribe through one client: its owner and any number of engines. A broker keeps one subscription per
 * connection and filter, so what one of them asks for replaces what another has.
 */
export class SharedClientRegistry {
  /** Filters whose UNSUBSCRIBE is unanswered. aedes would let it undo a SUBSCRIBE that came close behind. */
  readonly leaving = new Set<string>();
  private readonly tenants = new Set<Tenant>();

  private constructor(private readonly client: Client) {}

  static on(client: Client): SharedClientRegistry {
    if (!byClient.has(client)) byClient.set(client, new SharedClientRegistry(client));
    return byClient.get(client)!;
  }

  /** Returns a function that removes the tenant. */
  add(tenant: Tenant): () => void {
    this.tenants.add(tenant);
    const detach = this.client.listen({ packetsend: (packet: Packet) => overhear(tenant, packet) });
    return () => {
      this.tenants.delete(tenant);
      detach();
    };
  }

  /** The highest QoS at which anyone wants the filter. Nothing, if nobody does. */
  qosOf(wire: string): QoS | undefined {
    const owners = this.ownersEntry(wire);
    let highest = (typeof owners === 'object' ? owners.qos : owners) as QoS | undefined;
    for (const { filters } of this.tenants) {
      const filter = filters.get(wire);
      if (filter) highest = Math.max(highest ?? 0, filter.options?.qos ?? 0) as QoS;
    }
    return highest;
  }

  /** Whether neither the client's owner nor another engine wants the same filter. */
  isOnly(filter: Filter): boolean {
    const { wire } = filter;
    const others = [...this.tenants].some(({ filters }) => (filters.get(wire) ?? filter) !== filter);
    return !others && this.ownersEntry(wire) === undefined;
  }

  /** The filter's UNSUBSCRIBE is over, so whoever has come to want it may ask. */
  left(wire: string): void {
    this.leaving.delete(wire);
    for (const tenant of this.tenants) {
      const filter = tenant.filters.get(wire);
      if (filter) tenant.touch(filter);
    }
  }

  /** Leaves the client's record as its owner made it. We restore our own subscriptions, and must see the answers. */
  unremembered(wire: string, subscribe: () => void): void {
    const { remembered } = this.client.internals;
    if (!remembered) return subscribe();
    const owners = this.ownersEntry(wire);
    delete remembered[wire];
    subscribe();
    if (owners !== undefined) remembered[wire] = owners;
    else delete remembered[wire];
  }

  private ownersEntry(wire: string): Remembered[string] | undefined {
    const { remembered } = this.client.internals;
    return remembered && Object.hasOwn(remembered, wire) ? remembered[wire] : undefined;
  }
}

/** The client's owner can end a subscription of ours, or replace it with one that lacks our identifier. */
function overhear(tenant: Tenant, packet: Packet): void {
  if (packet.cmd === 'unsubscribe') {
    for (const wire of packet.unsubscriptions) displace(tenant, tenant.filters.get(wire));
  } else if (packet.cmd === 'subscribe' && tenant.identified) {
    for (const { topic } of packet.subscriptions) {
      const filter = tenant.filters.get(topic);
      if (filter?.identifier !== packet.properties?.subscriptionIdentifier) displace(tenant, filter);
    }
  }
}

function displace(tenant: Tenant, filter: Filter | undefined): void {
  if (!filter?.sent || (filter.cover && !filter.asking)) return;
  filter.displaced = true;
  tenant.touch(filter);
}
