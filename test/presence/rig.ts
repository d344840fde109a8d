import { expect } from 'vitest';
import { until } from '../../devkit/until';

export const KEY = '__durable:1:{presence}:1';

export const idsOf = (members) => members.map(({ id }) => id);

/** Reads a watcher as fast as it yields, and keeps its results and its error. */
export function follow(iterator) {
  const watcher = {
    iterator,
    results: [] as any[],
    error: undefined as any,
    ids: () => watcher.results.length > 0 && idsOf(watcher.results.at(-1).members),
    /** Every id that has been reported as gone. */
    left: () => watcher.results.flatMap(({ left }) => idsOf(left)),
    /** Waits until the latest result has these members, and gives that result. */
    async sees(...ids: string[]) {
      const matches = () => watcher.error || JSON.stringify(watcher.ids()) === JSON.stringify(ids);
      await until(matches, 'the members', 15_000).catch(() => {});
      expect(watcher.error).toBeUndefined();
      expect(watcher.ids()).toEqual(ids);
      return watcher.results.at(-1);
    },
  };
  void (async () => {
    for await (const result of iterator) watcher.results.push(result);
  })().catch((error) => (watcher.error = error));
  return watcher;
}

/** A member that is in the room when this resolves. It reads nothing. */
export async function join(presence, room: string, id: string | number, data?: unknown) {
  const iterator = presence.watch(room, { as: { id, data } });
  await iterator.ready();
  return iterator;
}
