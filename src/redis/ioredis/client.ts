import type { ClusterOptions, RedisOptions } from 'ioredis';

/** The options of a `Redis` or a `Cluster`. */
export type IoredisOptions = RedisOptions & Pick<ClusterOptions, 'redisOptions' | 'slotsRefreshTimeout'>;

/** The public API that we use of a client. A mock or a custom client may lack the optional parts. */
export interface IoredisClient extends NodeJS.EventEmitter {
  status?: string;
  isCluster?: boolean;
  options?: IoredisOptions;
  duplicate(options?: object): IoredisClient;
  connect(): Promise<unknown>;
  disconnect?(): void;
  quit(): unknown;
}

/** The public API that we use of a `Cluster`. */
export interface IoredisCluster extends IoredisClient {
  options: IoredisOptions;
  nodes(role: 'all'): IoredisClient[];
}
