import { ConnectionHealth } from '../core/connection-health';
import type { Hub } from '../core/hub';
import { ReplicaWaiter } from './replica-waiter';
import { RequestRunner } from './requests';
import type { Topology, TopologyObserver } from './topology/topology';

/**
 * Sends the writes that must reach replicas. WAIT blocks its connection, so they have connections of their own, where
 * they delay no plain topic, no read and none of the application's commands.
 */
export class ReplicatedWriter implements TopologyObserver {
  readonly requests: RequestRunner;
  private readonly topology: Topology;

  constructor(
    hub: Hub,
    replicas: number,
    createTopology: (health: ConnectionHealth, observer: TopologyObserver) => Topology,
  ) {
    this.topology = createTopology(new QuietHealth(hub, 'publisher', false), this);
    this.requests = new RequestRunner(this.topology, new ReplicaWaiter(replicas, hub.limits.heartbeat));
  }

  get active(): boolean {
    return this.requests.size > 0;
  }

  changed(): void {
    this.requests.changed();
  }

  authFailed(error: Error): void {
    this.requests.changed(error);
  }

  close(): void {
    this.requests.close();
    this.topology.close();
  }
}

/**
 * Sends no events, because the publisher reaches the same servers and reports the same outages. An error is only kept
 * as the `cause` of publishes that fail.
 */
class QuietHealth extends ConnectionHealth {
  override set(connected: boolean): void {
    this.connected = connected;
  }

  override error(error: Error): void {
    this.hub.outbox.lastError = error;
  }
}
