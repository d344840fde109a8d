import type { ExecutionArgs } from 'graphql';
import type { GuardOptions } from '../pubsub-async-iterator';

/** The option of `useServer` that turns on resuming. */
export interface ResumeOptions<Context> {
  /**
   * Lets clients that use `withResume` go on where they stopped after a reconnect. A function decides for each
   * subscription. Default: `false`.
   *
   * **A cursor is no credential.** With this on, whoever may subscribe may read the retained history of that
   * subscription's topics, as far as their filter passes it, including what was published before they had access.
   */
  resume?: boolean | ((ctx: Context, args: ExecutionArgs) => boolean | PromiseLike<boolean>) | undefined;
}

/** The option of `useServer` that limits what one client can start. */
export interface LimitOptions {
  /**
   * How many queries, mutations and subscriptions one socket may have at a time, or `Infinity`. One more gets an
   * `error` message with the code `TOO_MANY_SUBSCRIPTIONS`, and the others go on. Default: 10,000.
   */
  maxSubscriptions?: number | undefined;
}

/** The options of `useServer` that guard whole sockets. `pubsub` is read only if there is a `guard`. */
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
