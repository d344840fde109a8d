import type { Workload } from '../engines';
import type { Load } from '../servers';
import { endAll, subscribed } from '../workloads/iterators';
import { operation, type Post, post, postSchema, VARIABLES } from './posts';

const FEED = 'postAdded';
const WARM_UP_MS = 500;

interface Result {
  data?: { [FEED]?: Post & { viewer: string } } | null;
  errors?: unknown;
}

/**
 * Results a second to subscribers in this process, one event at a time. Each result names its subscriber's user, so
 * none can be shared. Each subscriber must get every result, once and in order.
 */
export function ownResults(load: Load, subscribers: number): Workload<unknown> {
  return async (engine, { duration }) => {
    const { parse } = await import('graphql');
    const { subscribe } = await load();
    const schema = await postSchema((topic) => engine.iterate(topic));
    let event = post(FEED, -1);
    let behind = 0;
    let finish!: () => void;
    let fail!: (error: unknown) => void;

    async function read(results: AsyncIterable<Result>, user: string): Promise<void> {
      let seq = 0;
      for await (const result of results) {
        const got = result.data?.[FEED];
        if (result.errors || got?.seq !== seq++ || got.viewer !== user || !isSamePost(got, event)) {
          throw new Error(`expected result ${event.seq} of ${user}, got ${JSON.stringify(result)}`);
        }
        if (--behind === 0) finish();
      }
    }

    async function run(ms: number): Promise<number> {
      const [start, before] = [performance.now(), event.seq];
      do {
        await new Promise<void>((resolve, reject) => {
          [finish, fail, behind] = [resolve, reject, subscribers];
          event = post(FEED, event.seq + 1);
          engine.publish(FEED, event)?.catch(fail);
        });
      } while (performance.now() - start < ms);
      return ((event.seq - before) * subscribers * 1000) / (performance.now() - start);
    }

    const subscriptions: AsyncIterator<unknown>[] = [];
    for (let index = 0; index < subscribers; index++) {
      const user = `user-${index}`;
      const document = parse(operation(FEED, { viewer: true }));
      const results = await subscribe({
        schema,
        document,
        variableValues: VARIABLES,
        contextValue: { user },
      });
      if (!(Symbol.asyncIterator in results)) throw new Error(JSON.stringify(results));
      subscriptions.push(results);
      read(results, user).catch((error: unknown) => fail(error));
    }
    await subscribed(engine, FEED);

    await run(WARM_UP_MS);
    const value = await run(duration);
    await endAll(subscriptions);
    return { value };
  };
}

/** Compares every value by name, because a general deep comparison would cost as much as the work that is measured. */
function isSamePost(a: Post, b: Post): boolean {
  const [fileA, fileB] = [a.attachments[0]!, b.attachments[0]!];
  return (
    a.seq === b.seq &&
    a.feed === b.feed &&
    a.room === b.room &&
    a.text === b.text &&
    a.sentAt === b.sentAt &&
    a.editedAt === b.editedAt &&
    a.status === b.status &&
    a.pinned === b.pinned &&
    a.tags.length === b.tags.length &&
    a.tags.every((tag, index) => tag === b.tags[index]) &&
    a.author.id === b.author.id &&
    a.author.name === b.author.name &&
    a.author.handle === b.author.handle &&
    a.author.avatarUrl === b.author.avatarUrl &&
    a.author.verified === b.author.verified &&
    a.attachments.length === b.attachments.length &&
    fileA.id === fileB.id &&
    fileA.url === fileB.url &&
    fileA.mimeType === fileB.mimeType &&
    fileA.width === fileB.width &&
    fileA.height === fileB.height &&
    a.counts.likes === b.counts.likes &&
    a.counts.replies === b.counts.replies &&
    a.counts.views === b.counts.views
  );
}
