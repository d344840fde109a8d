/**
 * A `Redis` or `Cluster` of ioredis 5 or 6, or of iovalkey or ioredis-mock, or an object with the same methods. The
 * type is structural, because the classes of two copies of ioredis aren't assignable to each other.
 */
export interface RedisClient {
  publish(channel: string, message: string): unknown;
  subscribe(...channels: never[]): unknown;
  psubscribe?(...patterns: never[]): unknown;
  quit(): unknown;
  /** A client of node-redis has this method, and is a `NodeRedisClient` instead. */
  pSubscribe?: never;
}

/** What `createClient`, `createCluster` or `createSentinel` of node-redis 5 or 6 returns. It need not be connected. */
export interface NodeRedisClient {
  readonly isOpen: boolean;
  connect(): Promise<unknown>;
  withTypeMapping(...mapping: never[]): unknown;
  pSubscribe(...patterns: never[]): unknown;
}
