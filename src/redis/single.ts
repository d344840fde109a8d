import type { Health } from '../core/health';
import { startTimeout, stopTimer, type Timer } from '../core/timers';
import type { Assignment } from './clients';
import { isDenial, isReply } from './errors';
import { Link } from './link';
import { messagesTo, type Nodes, type NodesObserver } from './nodes';
import { Retry } from './retry';
import { FailoverWatch } from './sentinel';
import { ANY_SLOT } from './slots';

/** Subscribers follow a failover this much later than publishers, so that their gap covers the slowest of those. */
const SUBSCRIBER_DELAY_MS = 500;

/** One server, or a Sentinel's primary, through the client's own connection. */
export class SingleNode implements Nodes {
  private readonly link: Link;
  private readonly timer: Retry;
  private watch: FailoverWatch | undefined;
  private following: Timer | undefined;

  constructor(
    { client, supplied }: Assignment,
    heartbeat: number | false,
    private readonly health: Health,
    private readonly observer: NodesObserver,
  ) {
    this.timer = new Retry(() => observer.changed());
    this.link = new Link(client, heartbeat, {
      ...messagesTo(observer),
      // A command that the application sent through getPublisher() may be one that blocks.
      needed: () => observer.active || (!supplied && !client.commandQueue?.length),
      up: () => {
        this.watch ??= FailoverWatch.of(client, heartbeat, (host, port) => this.follow(host, port));
        health.set(true);
        observer.changed();
      },
      down: (link) => {
        observer.lost?.(link);
        health.set(false);
      },
      ended: () => {
        this.stopWatching();
        observer.changed();
      },
      error: (error) => {
        health.error(error);
        if (isDenial(error)) observer.denied(error);
      },
    });
  }

  get ended(): boolean {
    return this.link.ended;
  }

  slotOf(): number {
    return ANY_SLOT;
  }

  linkFor(): Link | undefined {
    if (this.link.up) return this.link;
    this.link.wake();
    return undefined;
  }

  linkAt(): Link | undefined {
    return this.linkFor();
  }

  retry(error?: Error): void {
    this.timer.schedule();
    if (error && isReply(error)) this.health.error(error);
  }

  close(): void {
    this.timer.stop();
    this.stopWatching();
    this.link.close();
  }

  private follow(host: string, port: number): void {
    const move = (): void => {
      const socket = this.link.client.stream;
      if (socket?.remotePort === port && socket.remoteAddress === host) this.observer.doubt?.();
      else socket?.destroy();
    };
    if (!this.observer.doubt) return move();
    stopTimer(this.following);
    this.following = startTimeout(move, SUBSCRIBER_DELAY_MS);
  }

  private stopWatching(): void {
    stopTimer(this.following);
    this.watch?.close();
    this.watch = undefined;
  }
}
