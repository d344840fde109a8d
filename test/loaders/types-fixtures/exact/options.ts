import type {
  ByArgumentsOptions,
  CacheScope,
  LoadersOptions,
  RedisCacheOptions,
} from '../../../../src/loaders';

type Unset<Options> = Record<keyof Options, undefined>;
type Cache = Omit<RedisCacheOptions<number, string>, 'client' | 'name' | 'ttl'>;
type Loaders = LoadersOptions<object, object>;
type Arguments = ByArgumentsOptions<number, object>;

export const cache = (options: Unset<Cache>): Cache => options;
export const loaders = (options: Unset<Loaders>): Loaders => options;
export const byArguments = (options: Unset<Arguments>): Arguments => options;

// @ts-expect-error It would throw.
export const scope: CacheScope = { scope: undefined };
