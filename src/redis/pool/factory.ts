import type { HealthReports } from '../../core/connection-health';
import type { ClientAdapter } from '../client-adapter';
import { ClusterPool } from './cluster';
import type { PoolFactory } from './pool';
import { type RedisPoolSettings, SingleServerPool } from './single-server';

/** Chooses the kind of pool for a client. With `separate`, it never uses the client's own connection. */
export function poolFactory(
  adapter: ClientAdapter,
  settings: RedisPoolSettings,
  health: HealthReports,
  { separate = false } = {},
): PoolFactory {
  const { slots, usesSentinels } = adapter;
  return (observer) => {
    if (slots) return new ClusterPool(slots, settings, health, observer);
    const driver = separate ? adapter.createSeparateDriver() : adapter.createDriver();
    return new SingleServerPool(driver, { ...settings, usesSentinels }, health, observer);
  };
}
