export { type ArgumentLoader, byArguments, type ByArgumentsOptions } from './by-arguments';
export { createLoaders, type Loaders, type LoadersOptions } from './create-loaders';
export { type CacheScope, type RedisCache, redisCache, type RedisCacheOptions } from './redis-cache';
