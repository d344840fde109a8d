import type * as graphql from 'graphql';
import type { ExecutionArgs, ExecutionResult, GraphQLError, GraphQLSchema } from 'graphql';
import type { SharedExecutionOptions } from '../execution/options';
import type { GuardOptions } from '../pubsub-async-iterator';

/** What a client sends to start an operation. */
export interface OperationRequest {
  readonly query: string;
  readonly operationName?: string | null | undefined;
  readonly variables?: Record<string, unknown> | null | undefined;
  readonly extensions?: Record<string, unknown> | null | undefined;
}

/** What executing or subscribing gives. */
export type OperationOutcome = ExecutionResult | AsyncIterable<ExecutionResult>;

type OperationHook<Context, Rest extends unknown[], Result = unknown> = (
  ctx: Context,
  id: string,
  payload: OperationRequest,
  ...rest: Rest
) => Result | Promise<Result>;

/** The options that take an operation from its request to its results. They mean what they do in graphql-ws 6. */
export interface OperationHooks<Context> {
  schema?:
    GraphQLSchema | OperationHook<Context, [args: Omit<ExecutionArgs, 'schema'>], GraphQLSchema> | undefined;
  /** The context of the resolvers, or a function that makes it for each request. */
  context?:
    | OperationHook<Context, [args: ExecutionArgs]>
    | object
    | symbol
    | number
    | string
    | boolean
    | null
    | undefined;
  roots?: { [Type in 'query' | 'mutation' | 'subscription']?: unknown } | undefined;
  parse?: typeof graphql.parse | undefined;
  validate?: typeof graphql.validate | undefined;
  execute?: ((args: ExecutionArgs) => unknown) | undefined;
  subscribe?: ((args: ExecutionArgs) => unknown) | undefined;
  onSubscribe?: OperationHook<Context, [], ExecutionArgs | readonly GraphQLError[] | void> | undefined;
  onOperation?: OperationHook<Context, [args: ExecutionArgs, outcome: OperationOutcome]> | undefined;
  onNext?: OperationHook<Context, [args: ExecutionArgs, result: ExecutionResult], object | void> | undefined;
  onError?: OperationHook<Context, [errors: readonly GraphQLError[]], readonly object[] | void> | undefined;
  onComplete?: OperationHook<Context, []> | undefined;
}

/**
 * The options of a server that execute an event once for many subscribers. They are short for
 * `subscribe: createSubscribe({ scope, sameInScope, execute: jitExecute })`, so they can't be used with `subscribe`.
 */
export type SharingOptions<ContextValue> = Pick<
  SharedExecutionOptions<ContextValue>,
  'scope' | 'sameInScope'
>;

/** The option of a server that keeps queries up to date. */
export interface ServerLiveOptions {
  /** What `createLive` returns. With it, a query that has `@live` gets a new result whenever its data changes. */
  live?: { invalidate(tags: string): Promise<void> } | undefined;
}

/** The option of a server that says who may resume. */
export interface ServerResumeOptions<Context> {
  /**
   * Lets clients that use `withResume` go on where they stopped after a reconnect. A function decides for each
   * subscription. Default: `true`.
   */
  resume?: boolean | ((ctx: Context, args: ExecutionArgs) => boolean | PromiseLike<boolean>) | undefined;
}

/** The options of a server that limit what clients can make the server do. Each may be `Infinity`. */
export interface LimitOptions {
  /**
   * How many queries, mutations and subscriptions one socket may have at a time. One more gets an
   * `error` message with the code `TOO_MANY_SUBSCRIPTIONS`, and the others go on. Default: 10,000.
   */
  maxSubscriptions?: number | undefined;
  /** The size of one message, after decompression. A larger one closes its socket with 1009. Default: 4 MiB. */
  maxRequestBytes?: number | undefined;
  /**
   * The tokens of one document. A longer document, or one that costs as much to validate or execute, gets an `error`
   * message. Default: 20,000.
   */
  maxTokens?: number | undefined;
  /** The unsent data on all sockets. Past it, the clients that hold most are closed with 1013. Default: 256 MiB. */
  maxBufferedBytes?: number | undefined;
  /**
   * The estimated memory of all clients' operations, variables, documents, connection parameters and waiting messages,
   * beyond 32 KiB a socket. Past it, the clients that hold most are closed with 1013. Default: a third of the heap's
   * limit.
   */
  maxRetainedBytes?: number | undefined;
}

/** The options of a server that guard whole sockets. `pubsub` is read only if there is a `guard`. */
export type SocketGuardOptions<Context> =
  | {
      /** The engine whose `revoke` closes guarded sockets. */
      pubsub: { revoke(tags: string): Promise<void> };
      /**
       * Runs after `onConnect`, and returns the socket's guard, or `undefined` for none. The socket is acknowledged
       * once the guard's `check` has passed, and closed with 4403 when its access is revoked or expires.
       */
      guard?:
        | ((ctx: Context) => GuardOptions | null | undefined | PromiseLike<GuardOptions | null | undefined>)
        | undefined;
    }
  | { pubsub?: unknown; guard?: undefined };

/** The options of `server.drain`. */
export interface DrainOptions {
  /** The period in ms over which the sockets are closed, so that clients don't all reconnect at once. Default: 0. */
  over?: number | undefined;
  /** How long in ms a socket may take over its pending results, once its turn has come. Default: 5,000. */
  timeout?: number | undefined;
}

/** What a server holds at one moment. */
export interface ServerStats {
  /** The sockets that haven't closed yet. */
  sockets: number;
  /** The queries, mutations and subscriptions that are starting or running. */
  operations: number;
  /** The bytes that have been sent on all sockets, and that the operating system hasn't taken yet. */
  bufferedBytes: number;
  /** The query texts in the document cache. */
  cachedDocuments: number;
  /** An estimate of the memory that the document cache takes. */
  cachedDocumentBytes: number;
}
