import { types } from 'node:util';
import type { ServerAddress } from '../driver';
import { backoff } from '../retry';
import { addressOf, type ServerClientClass, type ServerOptions } from './client';
import type { Dialer } from './driver';
import type { Target } from './link';

/** Connects to the server that the options name, and retries as their `reconnectStrategy` says. */
export class ServerDialer implements Dialer {
  readonly database: number;
  readonly address: ServerAddress;

  constructor(
    readonly Client: ServerClientClass,
    private readonly options: ServerOptions,
    /** Gives the options that may have changed since. */
    private readonly renewed: () => ServerOptions,
  ) {
    this.database = Number(options.database ?? 0);
    this.address = addressOf(options);
  }

  locate(): Target {
    return { Client: this.Client, options: { ...this.options, ...this.renewed() } };
  }

  retryDelay(retries: number, cause: Error): number | undefined {
    const strategy = this.options.socket?.reconnectStrategy;
    let delay: unknown = strategy;
    try {
      if (typeof strategy === 'function') delay = strategy(retries, cause);
    } catch {
      // node-redis also goes on with its default if the strategy throws, or returns something that makes no sense.
    }
    if (typeof delay === 'number') return delay;
    return delay === false || types.isNativeError(delay) ? undefined : backoff(retries + 1);
  }
}
