import type { ExecutionArgs } from 'graphql';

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
