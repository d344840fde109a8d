import type { SentinelConnectionOptions } from 'ioredis';
import { noop } from '../../util/promises';
import { startInterval, stopTimer, type Timer } from '../../util/timers';
import { type Client, isIoredis } from '../client';
import { Command } from '../command';
import { Connection, disconnect } from '../connection';
import { isPermanentRefusal } from '../errors';
import { backoff } from '../retry';

const CHANNEL = '+switch-master';
/** How often to ask a sentinel that won't announce. It is well within the time by which subscribers move later. */
const POLL_MS = 250;

/**
 * Listens to the sentinels for a failover. A demoted primary goes on accepting publishes that nobody on the new
 * one hears. ioredis's own `failoverDetector` is off by default, and we change no option of a supplied client.
 */
export class FailoverWatch {
  private readonly connections: Connection[];
  /** For each sentinel that has refused the subscription on its present connection. */
  private readonly polls = new Map<Connection, Timer>();
  private reported = false;

  /** A watch for a client of a Sentinel primary, and nothing for any other. `onRefusal` is called at most once. */
  static of(
    client: Client,
    heartbeat: number | false,
    onSwitch: OnSwitch,
    onRefusal: (error: Error) => void = noop,
  ): FailoverWatch | undefined {
    const options = client.options as SentinelConnectionOptions | undefined;
    const applies = isIoredis(client) && options?.sentinels && options.role !== 'slave';
    return applies ? new FailoverWatch(client, options, heartbeat, onSwitch, onRefusal) : undefined;
  }

  private constructor(
    original: Client,
    options: SentinelConnectionOptions,
    heartbeat: number | false,
    onSwitch: OnSwitch,
    private readonly onRefusal: (error: Error) => void,
  ) {
    // A copy with every option cleared is a new client of the same library, so this module need not load ioredis.
    const cleared = Object.fromEntries(Object.keys(options).map((name) => [name, undefined]));
    this.connections = options.sentinels!.map(({ host, port, family }) => {
      const client = original.duplicate({
        ...cleared,
        protocol: 2,
        host,
        port: port ?? 26379,
        family: family ?? (options as { family?: number }).family,
        username: options.sentinelUsername,
        password: options.sentinelPassword,
        tls: options.sentinelTLS,
        enableReadyCheck: false,
        autoResubscribe: false,
        disconnectTimeout: 0,
        retryStrategy: backoff,
      });
      let primary: string | undefined;
      // If it was away before its first answer, nothing says that the client is still on the primary.
      const markUnreachable = (): void => void (primary ??= 'unknown');
      // An announcement that was made while this connection was down shows only as a different answer.
      const compare = (_: undefined, reply: unknown): void => {
        if (!Array.isArray(reply)) return;
        const [newHost, newPort] = reply.map(String);
        const before = primary;
        primary = `${newHost} ${newPort}`;
        if (before !== undefined && before !== primary) onSwitch(newHost!, Number(newPort));
      };
      const lookUp = (): Command =>
        new Command(
          'sentinel',
          ['get-master-addr-by-name', options.name!],
          { answered: compare, failed: noop },
          undefined,
        );
      const subscription = {
        answered: noop,
        failed: (connection: Connection, error: Error) =>
          isPermanentRefusal(error) && this.poll(connection, lookUp, error),
      };
      return new Connection(client, heartbeat, {
        needed: () => true,
        up: (connection) =>
          connection.send([lookUp(), new Command('subscribe', [CHANNEL], subscription, connection)]),
        down: (connection) => {
          markUnreachable();
          stopTimer(this.polls.get(connection));
          this.polls.delete(connection);
          // The client would restore the subscription by itself, and leave a refusal unhandled.
          connection.preventAutoResubscribe('subscribe', CHANNEL);
        },
        ended: noop,
        // The client itself reports sentinels that it can't reach, when that matters.
        error: markUnreachable,
        message(_link, _channel, body) {
          const [name, , , newHost, newPort] = body.toString().split(' ');
          if (name !== options.name) return;
          primary = `${newHost} ${newPort}`;
          onSwitch(newHost!, Number(newPort));
        },
      });
    });
  }

  close(): void {
    for (const connection of this.connections) {
      connection.close();
      disconnect(connection.client);
      stopTimer(this.polls.get(connection));
    }
  }

  private poll(connection: Connection, lookUp: () => Command, cause: Error): void {
    const ask = (): void => {
      if (connection.up && !connection.busy) connection.send([lookUp()]);
    };
    this.polls.set(connection, startInterval(ask, POLL_MS).unref());
    if (this.reported) return;
    this.reported = true;
    const text = `A sentinel refused SUBSCRIBE, so it is polled for failovers. Allow its user +subscribe &${CHANNEL}`;
    this.onRefusal(new Error(text, { cause }));
  }
}

/** Called with the new primary's address, once by each sentinel. */
type OnSwitch = (host: string, port: number) => void;
