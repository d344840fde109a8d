import type { NatMap, RedisOptions } from 'ioredis';
import type { RedisServer } from '../../devkit/redis-server';
import type { Fault } from '../schedule';
import type { Address, Network, Role } from './network';
import type { Witness } from './witness';

/** How an application reaches Redis. It travels as JSON. */
export type Target = { sharded?: boolean } & (
  { connection: RedisOptions } | { seeds: Address[]; natMap: NatMap }
);

/** What a topology is started for. */
export interface Purpose {
  durable: boolean;
}

/** Running servers, and what can go wrong with them. */
export interface Topology {
  target(role: Role): Target;
  /** Those that hold data. */
  servers: RedisServer[];
  network: Network;
  faults: Fault[];
  /** Waits until the servers agree on their roles and the replicas are in sync. */
  settled?(): Promise<unknown>;
  /** Only where Redis can lose a message without any client's connection failing. */
  witness?: Witness;
  stop(): Promise<void>;
}
