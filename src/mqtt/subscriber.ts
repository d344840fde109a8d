import type { IClientSubscribeOptions, ISubscriptionGrant } from 'mqtt';
import type { Hub } from '../core/hub';
import type { Route, Subscription } from '../core/route';
import { captureContext } from '../util/async-context';
import { callSafely, noop, within } from '../util/promises';
import { afterTurn, nextTick } from '../util/timers';
import { ask } from './ask';
import { GOODBYE_MS } from './client';
import { Covers } from './covers';
import { DENIED, DISCONNECTS, endedError, subscribeRefused } from './errors';
import { type Applicant, Filter } from './filter';
import { Inbox } from './inbox';
import type { PubSubMQTTOptions } from './options';
import { REFUSED, Requests } from './requests';
import type { Session, SessionObserver } from './session';
import { SharedClientRegistry, type Tenant } from './shared-client-registry';
import { Suspects } from './suspects';
import { faultOfFilter } from './topics';

/** Packet ids are 16 bits, and publishes need them too. */
const MOST_UNANSWERED = 1000;
const AT_MOST_ONCE: IClientSubscribeOptions = { qos: 0 };

/** Makes the broker's subscriptions match the wanted ones, whatever made them differ. */
export class Subscriber implements SessionObserver, Tenant {
  readonly filters = new Map<string, Filter>();
  private readonly byRoute = new Map<Route, Filter>();
  private readonly changed = new Set<Filter>();
  /** Filters that the broker may hold and nobody wants. */
  private readonly unwanted = new Set<string>();
  private readonly neighbours: SharedClientRegistry;
  private readonly inbox: Inbox;
  private readonly requests: Requests;
  private readonly suspects: Suspects;
  private readonly covers: Covers;
  /** The client hands over each answer in a tick of its own, and one event should name them all. */
  private readonly gaps: Route[] = [];
  private scheduled = false;
  private onIdle = noop;
  private readonly detach: Array<() => void>;

  constructor(
    private readonly hub: Hub,
    private readonly session: Session,
    private readonly prefix: string,
    private readonly options: PubSubMQTTOptions,
  ) {
    const { client } = session;
    this.inbox = new Inbox(hub, session, prefix);
    this.requests = new Requests(client, () => this.schedule());
    this.neighbours = SharedClientRegistry.on(client);
    this.covers = new Covers(this.inbox.tree, (filter) => this.neighbours.isOnly(filter));
    this.suspects = new Suspects(session, (filter) => this.request(filter));
    this.detach = [this.neighbours.add(this), session.quarantine.watch(() => this.schedule())];
    session.observers.push(this);
  }

  get identified(): boolean {
    return this.inbox.identified;
  }

  subscribe(route: Route): void {
    const fault = faultOfFilter(route.topic, this.prefix);
    if (fault) return nextTick(() => this.hub.refuse(route, subscribeRefused(route.topic, fault)));
    const filter = new Filter(route, this.prefix);
    this.filters.set(filter.wire, filter);
    this.byRoute.set(route, filter);
    this.inbox.add(filter);
    filter.sent = this.unwanted.delete(filter.wire);
  }

  /** Each subscriber is worth a SUBSCRIBE: it may raise the QoS, and only that brings the retained messages. */
  join(subscription: Subscription, trigger: unknown, own: unknown): void {
    const filter = this.byRoute.get(subscription.route);
    if (!filter) return;
    const { subscribeOptions, onMQTTSubscribe } = this.options;
    if (onMQTTSubscribe && filter.route.confirmedUpTo === 0)
      (filter.contexts ??= new WeakMap()).set(subscription, captureContext());
    const applicant: Applicant = { subscription, options: undefined };
    filter.apply(applicant);
    this.touch(filter);
    applicant.options = subscribeOptions
      ? ask<IClientSubscribeOptions>(
          'subscribeOptions',
          () => subscribeOptions(trigger as string, own),
          (options) => {
            applicant.options = options;
            this.touch(filter);
          },
          (error) => {
            this.turnAway(subscription, error);
            this.touch(filter);
          },
        )
      : AT_MOST_ONCE;
  }

  unsubscribe(route: Route): void {
    const filter = this.byRoute.get(route);
    if (!filter) return;
    this.filters.delete(filter.wire);
    this.byRoute.delete(route);
    this.changed.delete(filter);
    this.inbox.remove(filter);
    this.suspects.clear(filter);
    for (const orphan of this.covers.withdraw(filter)) this.touch(orphan);
    if (filter.sent) this.unwanted.add(filter.wire);
    this.schedule();
  }

  up(resumed: boolean): void {
    const { api } = this.session.client;
    this.inbox.identified =
      api.options?.protocolVersion === 5 &&
      'serverProperties' in api &&
      api.serverProperties?.subscriptionIdentifiersAvailable !== false;
    if (!resumed) this.unwanted.clear();
    for (const filter of this.filters.values()) this.changed.add(filter);
    this.flush();
  }

  down(): void {
    this.requests.failAll();
    this.suspects.reset();
    this.covers.reset(this.filters.values());
    this.neighbours.leaving.clear();
    for (const route of this.byRoute.keys()) route.interrupt();
  }

  stuck(): void {
    const { session } = this;
    for (const filter of this.filters.values()) {
      if (session.ended) this.hub.refuse(filter.route, endedError(session.lastError));
      else this.touch(filter);
    }
  }

  /** Waits a moment for the broker to let go, since the client or its session may outlive the engine. */
  async close(): Promise<void> {
    const idle = new Promise<void>((resolve) => (this.onIdle = resolve));
    this.flush();
    await within(GOODBYE_MS, idle);
    this.unwanted.clear();
    this.inbox.close();
    this.requests.close();
    for (const detach of this.detach) detach();
  }

  touch(filter: Filter): void {
    if (!this.byRoute.has(filter.route)) return;
    this.changed.add(filter);
    this.schedule();
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    nextTick(() => this.flush());
  }

  private flush(): void {
    const { session, changed, unwanted, requests } = this;
    const hasRoom = (): boolean =>
      session.up && requests.pending < MOST_UNANSWERED && !session.quarantine.occupant;
    this.scheduled = false;
    for (const wire of unwanted) {
      if (!hasRoom()) break;
      if (this.covers.mustKeep(wire)) continue;
      unwanted.delete(wire);
      if (this.neighbours.qosOf(wire) === undefined) this.release(wire);
    }
    for (const filter of changed) {
      if (session.up && !hasRoom()) break;
      changed.delete(filter);
      filter.admit();
      // Not before the answer to an earlier SUBSCRIBE, which would make the route live again.
      if (filter.displaced && !filter.asking) {
        filter.displaced = false;
        filter.route.interrupt();
        for (const orphan of this.covers.withdraw(filter)) {
          orphan.route.interrupt();
          changed.add(orphan);
        }
      }
      if (session.ended || session.denied) this.refuseNewcomers(filter.route);
      else if (session.up && filter.behind && !filter.asking && !this.suspects.detain(filter))
        this.request(filter);
    }
    if (session.up && requests.pending === 0) this.suspects.tryNext();
    if (!session.up || requests.pending === 0) this.onIdle();
  }

  private release(wire: string): void {
    const { neighbours } = this;
    neighbours.leaving.add(wire);
    this.requests.unsubscribe(wire, (answered) => {
      neighbours.left(wire);
      if (!answered && !this.session.up && !this.filters.has(wire)) this.unwanted.add(wire);
    });
  }

  private request(filter: Filter): void {
    const { neighbours, requests } = this;
    const { admitted, route, wire } = filter;
    if (neighbours.leaving.has(wire)) return;
    if (!requests.fits(wire)) {
      return this.hub.refuse(route, subscribeRefused(route.topic, "it passes the broker's packet size"));
    }
    // With `rap`, a live message would look like a retained one.
    const wanted: IClientSubscribeOptions = { ...filter.options, qos: neighbours.qosOf(wire)!, rap: false };
    if (this.identified)
      wanted.properties = { ...wanted.properties, subscriptionIdentifier: filter.identifier };
    filter.asking = filter.sent = true;
    this.inbox.expectRetained(filter);
    neighbours.unremembered(wire, () =>
      requests.subscribe(wire, wanted, (answer) => {
        filter.asking = false;
        if (this.byRoute.has(route)) this.answered(filter, admitted, answer);
      }),
    );
  }

  private answered(filter: Filter, last: number, answer: number | Error): void {
    const { hub } = this;
    const { route } = filter;
    if (typeof answer !== 'number' && !this.session.up) {
      // Unless it is to blame for the lost connection, the next one asks again.
      if (this.suspects.blame(filter)) hub.refuse(route, subscribeRefused(route.topic, DISCONNECTS));
      return;
    }
    this.suspects.clear(filter);
    if (typeof answer !== 'number') {
      hub.refuse(route, subscribeRefused(route.topic, `the client failed with "${answer.message}"`, answer));
    } else if (answer >= REFUSED) {
      hub.refuse(route, subscribeRefused(route.topic, `the broker answered with code ${answer}`));
    } else {
      this.granted(filter, last, answer);
    }
  }

  private granted(filter: Filter, last: number, qos: number): void {
    const { route } = filter;
    const { first } = route;
    const context = first && filter.contexts?.get(first);
    const id = first?.sink?.listenerId ?? -1;
    filter.contexts = undefined;
    // Before the subscribers are told, so that the UNSUBSCRIBE is ahead of whatever they then publish.
    if (!this.identified && this.session.client.sawPackets && this.session.up)
      for (const { wire } of this.covers.grant(filter, qos)) this.release(wire);
    if (route.confirm(last) && this.gaps.push(route) === 1) afterTurn(() => this.reportGaps());
    this.touch(filter);
    if (!context) return;
    const granted = [{ topic: route.topic, qos }] as ISubscriptionGrant[];
    callSafely(
      () => context.runInAsyncScope(() => this.options.onMQTTSubscribe?.(id, granted)),
      (error) => this.hub.reporter.error(error, route.topic),
    );
  }

  private reportGaps(): void {
    for (const route of this.gaps.splice(0)) this.hub.reporter.gap(route);
  }

  /** Those who have been subscribed go on waiting, since the connection may yet come back. */
  private refuseNewcomers(route: Route): void {
    const { ended, denied, lastError } = this.session;
    for (let at = route.first; at; at = at.next) {
      if (!at.confirmed)
        this.turnAway(at, ended ? endedError(lastError) : subscribeRefused(route.topic, DENIED, denied));
    }
  }

  private turnAway(subscription: Subscription, error: unknown): void {
    const { sink, route } = subscription;
    if (!sink) return;
    subscription.leave();
    this.hub.reporter.error(error, route.topic);
    sink.fail(error);
  }
}
