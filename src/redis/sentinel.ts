import { Redis, type SentinelConnectionOptions } from 'ioredis';
import { noop } from '../core/promises';
import type { Client } from './client';
import { Command, IGNORED } from './command';
import { drop, Link } from './link';
import { backoff } from './retry';

const CHANNEL = '+switch-master';

/**
 * Listens to the sentinels for a failover. A demoted primary goes on accepting publishes that nobody on the new
 * one hears. ioredis's own `failoverDetector` is off by default, and we change no option of a supplied client.
 */
export class FailoverWatch {
  private readonly links: Link[];

  /** A watch for a client of a Sentinel primary, and nothing for any other. */
  static of(client: Client, heartbeat: number | false, onSwitch: OnSwitch): FailoverWatch | undefined {
    const options = client.options as SentinelConnectionOptions | undefined;
    const applies = options?.sentinels && options.role !== 'slave';
    return applies ? new FailoverWatch(options, heartbeat, onSwitch) : undefined;
  }

  private constructor(options: SentinelConnectionOptions, heartbeat: number | false, onSwitch: OnSwitch) {
    this.links = options.sentinels!.map(({ host, port, family }) => {
      const client = new Redis({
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
      const away = (): void => void (primary ??= 'unknown');
      // An announcement that was made while this connection was down shows only as a different answer.
      const compare = (_: undefined, reply: unknown): void => {
        if (!Array.isArray(reply)) return;
        const [newHost, newPort] = reply.map(String);
        const before = primary;
        primary = `${newHost} ${newPort}`;
        if (before !== undefined && before !== primary) onSwitch(newHost!, Number(newPort));
      };
      const lookUp = ['get-master-addr-by-name', options.name!];
      return new Link(client as unknown as Client, heartbeat, {
        needed: () => true,
        up: (link) =>
          link.send([
            new Command('sentinel', lookUp, { answered: compare, failed: noop }, undefined),
            new Command('subscribe', [CHANNEL], IGNORED, undefined),
          ]),
        down: away,
        ended: noop,
        // The client itself reports sentinels that it can't reach, when that matters.
        error: away,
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
    for (const link of this.links) {
      link.close();
      drop(link.client);
    }
  }
}

/** Called with the new primary's address, once by each sentinel. */
type OnSwitch = (host: string, port: number) => void;
