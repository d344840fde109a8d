import { createHash } from 'node:crypto';
import type { IClientSubscribeOptions } from 'mqtt';
import type { Route, Subscription } from '../core/route';
import type { AsyncContext } from '../util/async-context';
import { Queue } from '../util/queue';
import type { RetainedMessageTracker } from './retained-message-tracker';
import { splitShare } from './topics';

const LARGEST_IDENTIFIER = 2 ** 28 - 1;

/** A subscriber that no SUBSCRIBE has been sent for. */
export interface Applicant {
  readonly subscription: Subscription;
  /** Unset until `subscribeOptions` has answered. */
  options: IClientSubscribeOptions | undefined;
}

/** A route as the broker knows it. */
export class Filter {
  /** With the prefix. */
  readonly wire: string;
  /** Without a `$share` part. */
  readonly matches: string;
  /** The first subscriber's, with the highest QoS that any has asked for. */
  options: IClientSubscribeOptions | undefined;
  /** The last subscriber whose options are in `options`. */
  admitted = 0;
  /** Whether the broker may hold it. */
  sent = false;
  /** One SUBSCRIBE at a time: those who come meanwhile share the next. */
  asking = false;
  /** The client's owner has removed or replaced it at the broker. */
  displaced = false;
  /** The QoS at which the broker holds it on this connection. Known only where filters may cover each other. */
  grantedQos: number | undefined;
  /** The wider filter that the broker holds in its place. */
  cover: Filter | undefined;
  /** Its cover is leaving, so the broker must hold it again. */
  exposed = false;
  /** The connections in a row that ended before its SUBSCRIBE was answered. */
  losses = 0;
  /** Those of them on which it was the only request. */
  strikes = 0;
  /** Its subscribers' async contexts, kept for `onMQTTSubscribe` until the first grant. */
  contexts: WeakMap<Subscription, AsyncContext> | undefined;
  newcomers: RetainedMessageTracker | undefined;
  private applicants: Queue<Applicant> | undefined;
  private cachedIdentifier: number | undefined;

  constructor(
    readonly route: Route,
    prefix: string,
  ) {
    const [share, rest] = splitShare(route.topic);
    this.wire = share + prefix + rest;
    this.matches = rest;
  }

  /** Made from the text, so that a session which another process began names the filter in the same way. */
  get identifier(): number {
    this.cachedIdentifier ??=
      createHash('sha256').update(this.wire).digest().readUInt32BE() % LARGEST_IDENTIFIER;
    return this.cachedIdentifier + 1;
  }

  /** Whether the broker must be asked, for new subscribers, after a reconnect or in place of a cover. */
  get behind(): boolean {
    const { route, admitted } = this;
    return this.exposed || admitted > route.confirmedUpTo || (admitted > 0 && !route.live);
  }

  apply(applicant: Applicant): void {
    (this.applicants ??= new Queue()).push(applicant);
  }

  /** Takes in the applicants whose options are known, in the order of their coming. */
  admit(): void {
    const { applicants } = this;
    for (let next; (next = applicants?.first); applicants.shift()) {
      const { subscription, options } = next;
      if (!subscription.sink) continue;
      if (!options) return;
      this.admitted = subscription.serial;
      if (!this.options || options.qos > this.options.qos) {
        this.options = { ...(this.options ?? options), qos: options.qos };
      }
    }
    this.applicants = undefined;
  }
}
