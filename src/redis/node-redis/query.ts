import { deferred, within } from '../../util/promises';
import { Command } from '../command';
import { Link, type Target } from './link';

/** How long a sentinel or a Cluster node has to accept a connection, and again to answer a question. */
export const QUERY_TIMEOUT_MS = 2000;

/** A connection on which we ask where the servers are. Any failure but an error reply ends it. */
export class QueryConnection {
  readonly link: Link;
  private readonly opened = deferred();

  constructor(target: Target) {
    this.link = Link.open(target, {
      ready: this.opened.resolve,
      closed: (error = new Error('Connection is closed.')) => {
        this.opened.reject(error);
        this.link.commands.abandon(error);
      },
    });
  }

  /** Waits for the connection, and resolves with the reply. */
  async ask(name: string, ...args: string[]): Promise<unknown> {
    await inTime(this.link, this.opened.promise);
    return ask(this.link, name, ...args);
  }
}

/** Sends one command on a link that has become ready. The link is destroyed if no reply comes in time. */
export function ask(link: Link, name: string, ...args: string[]): Promise<unknown> {
  if (link.destroyed) return Promise.reject(new Error('Connection is closed.'));
  const { promise, resolve, reject } = deferred<unknown>();
  const handler = {
    answered: (_: undefined, reply: unknown) => resolve(reply),
    failed: (_: undefined, error: Error) => reject(error),
  };
  link.commands.send([new Command(name, args, handler, undefined)]);
  return inTime(link, promise);
}

async function inTime<Result>(link: Link, work: Promise<Result>): Promise<Result> {
  if (await within(QUERY_TIMEOUT_MS, work)) return work;
  const error = new Error(`${link.address.host}:${link.address.port} did not answer in time`);
  link.destroy(error);
  throw error;
}
