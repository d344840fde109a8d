import { getHeapStatistics } from 'node:v8';
import * as graphql from 'graphql';
import { createSubscribe } from '../execution/create-subscribe';
import { jitExecute } from '../execution/plans/jit-execute';
import type { Execute } from '../execution/prepared-operation';
import { accessTo, type EngineAccess } from '../subscription/engine-access';
import { aBoolean, aFunction, aLimit, check, checkOptions } from '../util/check';
import { refuseMisspeltKeys, warnOfMisspeltKeys } from '../util/misspelt-keys';
import { defaultExecutor } from './default-executor';
import { serveLive, type StartLive } from './live-option';
import type {
  LimitOptions,
  OperationHooks,
  ServerLiveOptions,
  ServerResumeOptions,
  SharingOptions,
  SocketGuardOptions,
} from './options';

const DEFAULT_LIMITS: ServerLimits = {
  maxSubscriptions: 10_000,
  maxRequestBytes: 4 * 2 ** 20,
  maxTokens: 20_000,
  maxBufferedBytes: 256 * 2 ** 20,
  maxRetainedBytes: Math.floor(getHeapStatistics().heap_size_limit / 3),
};
const LIMITS = Object.keys(DEFAULT_LIMITS) as (keyof ServerLimits)[];
/** The hooks with which an application turns clients away, or keeps something from them. */
const PROTECTIVE_HOOKS = ['onSubscribe', 'onOperation', 'onNext', 'onError', 'validate'] as const;
const HOOKS = [...PROTECTIVE_HOOKS, 'schema', 'context', 'roots', 'parse', 'execute', 'onComplete'] as const;
const SHARING_KEYS = ['scope', 'sameInScope'];

type ServerLimits = Record<keyof LimitOptions, number>;

/** The `ctx` that all the hooks of one client get. The transport adds what it knows, such as the HTTP request. */
export interface HookContext {
  /** Each operation's results by its id, or `null` while it starts. It must have no prototype. */
  readonly subscriptions: Record<string, unknown>;
}

/** The options that every transport takes. */
export type CommonOptions = OperationHooks<HookContext> &
  SharingOptions<never> &
  ServerResumeOptions<HookContext> &
  ServerLiveOptions &
  LimitOptions &
  SocketGuardOptions<HookContext>;

/** The options as the server uses them. Callers take a hook out before calling it, because hooks get no `this`. */
export interface ServerSettings extends Readonly<OperationHooks<HookContext> & ServerLimits> {
  readonly subscribe: NonNullable<CommonOptions['subscribe']>;
  readonly resume: NonNullable<CommonOptions['resume']>;
  readonly startLive: StartLive | undefined;
  /** The options `guard` and `pubsub`. */
  readonly guard: { describe: NonNullable<CommonOptions['guard']>; engine: EngineAccess } | undefined;
}

/** Checks the options, and reads each of them once. `protectiveKeys` names more that must not be misspelt. */
export function readSettings(given: CommonOptions, protectiveKeys: string[] = []): ServerSettings {
  const resume = given.resume ?? true;
  if (typeof resume !== 'function')
    check('resume', resume, { ...aBoolean, expected: 'true, false or a function' });
  refuseMisspeltKeys(
    given,
    ['guard', 'resume', ...protectiveKeys, ...PROTECTIVE_HOOKS, ...LIMITS],
    ['subscribe'],
  );
  warnOfMisspeltKeys(given, SHARING_KEYS);
  checkOptions(given, { guard: aFunction, ...Object.fromEntries(LIMITS.map((name) => [name, aLimit])) });
  const limits = { ...DEFAULT_LIMITS };
  for (const name of LIMITS) limits[name] = given[name] ?? limits[name];
  return {
    ...pick(given, HOOKS),
    ...limits,
    subscribe: readSubscribe(given),
    startLive: readLive(given),
    resume,
    guard: readGuard(given),
  };
}

/** Reads options by name, because they may be the methods of a class, which a spread loses. */
export function pick<Given, Key extends keyof Given>(given: Given, keys: readonly Key[]): Pick<Given, Key> {
  return Object.fromEntries(keys.map((key) => [key, given[key]])) as Pick<Given, Key>;
}

function readSubscribe({ subscribe, scope, sameInScope }: CommonOptions): ServerSettings['subscribe'] {
  if (subscribe && (scope != null || sameInScope != null)) {
    throw new TypeError(
      'The options "scope" and "sameInScope" can\'t be used with "subscribe". Leave "subscribe" out, or give them to createSubscribe.',
    );
  }
  if (scope != null) return createSubscribe({ scope, sameInScope, execute: jitExecute });
  // This gives graphql's own results, but from a plan. It pushes them, yields to the event loop, and runs resolvers beneath the span of
  // their message.
  return subscribe ?? createSubscribe({ sameInScope, execute: defaultExecutor });
}

function readLive({ live, scope, sameInScope, execute: own }: CommonOptions): StartLive | undefined {
  if (live == null) return undefined;
  // The application's own `execute` may be what keeps data from a client, so nothing else may stand in for it.
  const isOwn = own && own !== graphql.execute;
  const execute = isOwn ? (own as Execute) : scope != null ? jitExecute : defaultExecutor;
  return serveLive(live, { scope, sameInScope, execute });
}

function readGuard(given: CommonOptions): ServerSettings['guard'] {
  const { guard } = given;
  // Without a guard, `pubsub` may be anything that the application keeps among its options.
  if (!guard) return undefined;
  return { describe: (ctx) => guard(ctx), engine: accessTo(given.pubsub, 'With guard, pubsub') };
}
