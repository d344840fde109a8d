import { DirectiveLocation, GraphQLBoolean, GraphQLDirective, type GraphQLResolveInfo } from 'graphql';
import type { Engine } from '../engine';
import { GroupRegistry } from '../execution/group-registry';
import type { SharedExecutionOptions } from '../execution/options';
import { isReadOnly, markReadOnly } from '../execution/prepared-operation';
import { ResultIterator } from '../execution/result-iterator';
import { ResultStream } from '../execution/result-stream';
import { SERVE_LIVE, type StartLive } from '../server/live-option';
import { accessTo } from '../subscription/engine-access';
import { readTags } from '../tags/read-tags';
import { aDuration, anObject, check, isObject, misuse } from '../util/check';
import { warnOfMisspeltKeys } from '../util/misspelt-keys';
import { Invalidations } from './invalidations';
import type { LiveServer } from './live-group';
import { LiveQuery } from './live-query';
import { watchObjects } from './schema-tags';
import { tagSetOf } from './run';

/** Declares `@live`. Add it to the type definitions of the schema. */
export const liveTypeDefs = 'directive @live(if: Boolean = true) on QUERY';

/** Declares `@live` in a schema that is built in code. */
export const liveDirective: GraphQLDirective = new GraphQLDirective({
  name: 'live',
  locations: [DirectiveLocation.QUERY],
  args: { if: { type: GraphQLBoolean, defaultValue: true } },
});

/** Options of `createLive`. */
export interface LiveOptions {
  /** The least time in ms between two runs of like queries. It may be 0. Default: 100. */
  throttle?: number | undefined;
}

/** Keeps queries up to date. Give it to a server as its `live` option. */
export interface Live {
  /** Makes the live query that a resolver runs for depend on some tags. In any other operation it does nothing. */
  track(this: void, info: Pick<GraphQLResolveInfo, 'rootValue'>, tags: string | readonly string[]): void;
  /**
   * Runs every live query that depends on one of the tags again, on every server with the same `prefix`. Call it after
   * the write. If it rejects because Redis is away, the engine goes on trying.
   */
  invalidate(this: void, tags: string | readonly string[]): Promise<void>;
}

/** Makes live queries for an engine. It holds nothing while there are none, and closes with the engine. */
export function createLive(pubsub: Pick<Engine, 'close' | 'stats'>, options: LiveOptions = {}): Live {
  const { hub } = accessTo(pubsub);
  check('The options', options, anObject);
  warnOfMisspeltKeys(options, ['throttle']);
  const throttle = options.throttle ?? 100;
  if (throttle !== 0) check('throttle', throttle, { ...aDuration, expected: `0 or ${aDuration.expected}` });
  const invalidations = Invalidations.of(hub);

  function serve(sharing: SharedExecutionOptions<never>): StartLive {
    const server: LiveServer = {
      registry: new GroupRegistry(sharing),
      groups: new Map(),
      invalidations,
      throttle,
    };
    const start: StartLive = (args, host) => {
      watchObjects(args);
      const query = new LiveQuery(server, args, host);
      const { abortSignal: signal } = args as { abortSignal?: AbortSignal };
      return new ResultIterator(new ResultStream(query, query, { signal }));
    };
    return sharing.execute && isReadOnly(sharing.execute) ? markReadOnly(start) : start;
  }

  const live: Live = {
    track(info, tags) {
      if (!isObject(info) || !('rootValue' in info))
        throw misuse('info', "a resolver's fourth argument", info);
      const tagSet = tagSetOf(info);
      if (tagSet) for (const tag of readTags(tags)) tagSet.add(tag);
    },
    invalidate: (given) => invalidations.sender.send(given, (tags) => invalidations.index.invalidate(tags)),
  };
  return Object.assign(live, { [SERVE_LIVE]: serve });
}
