import { asClient } from '../../redis/client';
import { IoredisCacheClient } from './ioredis-client';
import { PrimaryTracker } from './primary-tracker';

const trackers = new WeakMap<object, PrimaryTracker>();

/** Returns the tracker of the application's client, and creates it on first use. Throws if that is no client. */
export function trackerOf(client: object): PrimaryTracker {
  let tracker = trackers.get(client);
  if (!tracker) {
    tracker = new PrimaryTracker(new IoredisCacheClient(asClient('client', client)));
    trackers.set(client, tracker);
  }
  return tracker;
}
