import type { ConnectionHealth } from '../core/connection-health';
import { startTimeout, stopTimer, type Timer } from '../util/timers';
import { type Client, isReal } from './client';
import type { Assignment } from './clients';
import { Connection } from './connection';
import { isDenial, isReadOnly, isReply } from './errors';
import { messagesTo, type Nodes, type NodesObserver } from './nodes';
import { type Move, PrimaryWatch } from './primary';
import { RejectionReader } from './rejection';
import { Retry } from './retry';
import { ServerQuestions } from './role';
import { FailoverWatch } from './sentinel';
import { ANY_SLOT } from './slots';

/** Subscribers follow a failover this much later than publishers, so that their gap covers the slowest of those. */
const SUBSCRIBER_DELAY_MS = 500;

/** What the publisher and the subscriber of one engine know of each other. */
interface Pair {
  subscriber?: SingleNode;
  /** Both watch the same sentinels, and one report of their refusal is enough. */
  reportedSentinel?: boolean;
}

/** By the engine's hub. */
const pairs = new WeakMap<object, Pair>();

/** One server, or a Sentinel's primary, through the client's own connection. */
export class SingleNode implements Nodes {
  private readonly link: Connection;
  private readonly timer: Retry;
  private watch: FailoverWatch | undefined;
  private following: Timer | undefined;
  private readonly pair: Pair;
  /** Set for a publisher that finds its server by name. A subscribed connection can't ask for the role. */
  private readonly primary: PrimaryWatch | undefined;
  /** Set for a subscriber that finds its server by name. */
  private readonly questions: ServerQuestions | undefined;
  private serverId: string | undefined;
  private readonly rejections = new RejectionReader((reason) => this.health.rejected(reason));
  private readonly detach: (() => void) | undefined;

  constructor(
    { client, supplied }: Assignment,
    private readonly heartbeat: number | false,
    private readonly health: ConnectionHealth,
    private readonly observer: NodesObserver,
  ) {
    this.timer = new Retry(() => observer.changed());
    this.link = new Connection(client, heartbeat, {
      ...messagesTo(observer),
      // A command that the application sent through getPublisher() may be one that blocks.
      needed: () => observer.active || (!supplied && !client.commandQueue?.length),
      up: () => {
        this.watch ??= FailoverWatch.of(
          client,
          heartbeat,
          (host, port) => this.follow(host, port),
          (error) => this.reportSentinel(error),
        );
        this.questions?.id((id) => (this.serverId = id));
        if (this.primary) this.primary.connected();
        else this.accept();
      },
      down: (link) => {
        this.serverId = undefined;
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
    if (isReal(client)) this.detach = this.rejections.watch(client);
    this.pair = pairs.get(health.hub) ?? {};
    pairs.set(health.hub, this.pair);
    if (!isReal(client) || (client.options as { sentinels?: unknown } | undefined)?.sentinels) return;
    if (observer.message) {
      this.questions = new ServerQuestions(this.link);
      this.pair.subscriber = this;
    } else {
      this.primary = this.watchPrimary(supplied);
    }
  }

  get ended(): boolean {
    return this.link.ended;
  }

  slotOf(): number {
    return ANY_SLOT;
  }

  linkFor(): Connection | undefined {
    if (this.link.up) return this.primary?.holding ? undefined : this.link;
    this.link.wake();
    return undefined;
  }

  linkAt(): Connection | undefined {
    return this.linkFor();
  }

  retry(error?: Error): void {
    this.timer.schedule();
    if (!error || !isReply(error)) return;
    this.health.error(error);
    if (!isReadOnly(error)) return;
    if (this.primary) this.primary.readOnly();
    // A new connection asks the sentinels for the primary.
    else if (this.watch && this.link.up) this.link.client.stream?.destroy();
  }

  close(): void {
    this.timer.stop();
    this.stopWatching();
    this.primary?.close();
    this.detach?.();
    this.rejections.close();
    this.link.close();
  }

  private accept(): void {
    this.health.set(true);
    this.observer.changed();
  }

  private watchPrimary(supplied: boolean): PrimaryWatch {
    const { link, observer, health, pair } = this;
    return new PrimaryWatch(link, this.heartbeat, {
      wanted: () => {
        const { subscriber } = pair;
        const subscribed = subscriber?.observer.active === true;
        if (subscribed && sameAddress(link.client, subscriber.link.client)) link.wake();
        // An idle publisher is checked too, or its next messages would go to a server that was demoted long ago.
        const matters = !supplied || subscribed || health.hub.outbox.published > 0;
        // A command that the application sent may be one that blocks, and the question would wait behind it.
        return observer.active || (matters && !link.client.commandQueue?.length);
      },
      accepted: () => this.accept(),
      demoted: (error) => {
        const first = health.connected;
        health.error(error);
        health.set(false);
        if (first && pair.subscriber && sameAddress(link.client, pair.subscriber.link.client)) {
          pair.subscriber.reportLateGap();
        }
      },
      moved: (move) => pair.subscriber?.followPublisher(move, link.client),
    });
  }

  /** Moves a subscriber that is still on the server which its publisher has left. */
  followPublisher({ from, to, afterDemotion }: Move, publisher: Client): void {
    const id = this.serverId;
    const sharedFailover = afterDemotion && sameAddress(publisher, this.link.client);
    const leftBehind = id && to ? id !== to && (id === from || sharedFailover) : sharedFailover;
    if (leftBehind && this.link.up) this.link.client.stream?.destroy();
    if (leftBehind || sharedFailover) this.reportLateGap();
  }

  /** Other servers may publish to the demoted primary until their next heartbeat, so a gap must come after that. */
  private reportLateGap(): void {
    const wait = (this.heartbeat || 0) + Math.min(SUBSCRIBER_DELAY_MS, (this.heartbeat || Infinity) / 2);
    stopTimer(this.following);
    this.following = startTimeout(() => this.observer.doubt?.(), wait);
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

  private reportSentinel(error: Error): void {
    if (this.pair.reportedSentinel) return;
    this.pair.reportedSentinel = true;
    this.health.hub.reporter.error(error);
  }

  private stopWatching(): void {
    stopTimer(this.following);
    this.watch?.close();
    this.watch = undefined;
  }
}

function sameAddress(one: Client, other: Client): boolean {
  const [a, b] = [one, other].map(({ options }) => (options ?? {}) as Record<string, unknown>);
  return ['host', 'port', 'path'].every((key) => a![key] === b![key]);
}
