import { randomBytes } from 'node:crypto';
import { type HealthProblem, PROBE_TIMEOUT_MS } from '../core/health';
import type { Hub } from '../core/hub';
import { InternalTopic } from '../core/internal-topic';
import { INTERNAL_TOPIC_PREFIX } from '../core/reserved-names';
import { deferred, noop, within } from '../util/promises';
import { diagnoseFailure } from './diagnosis';
import { tagFor } from './history/names';
import type { ChannelNaming } from './pool/pool';
import type { SlotTable } from './pool/slot-table';
import { slotOf } from './pool/slots';
import type { Request, RequestRunner } from './requests';
import { isUnknownScript } from './script';

/** One round trip of a probe. */
interface Trip {
  /** Runs a request until the trip's deadline, on the publisher's connections unless others are given. */
  run(request: Request, runner?: RequestRunner): Promise<unknown>;
  /** Resolves when the trip is over. */
  readonly ended: Promise<void>;
}

class ProbeTopic extends InternalTopic {
  readonly isQuiet = true;
}

/** Makes the round trips of `health` over an engine's own connections, and says why one has failed. */
export class Prober {
  /** No other engine hears this one's probes. */
  private readonly id = randomBytes(9).toString('base64url');

  constructor(
    private readonly hub: Hub,
    private readonly requests: RequestRunner,
    private readonly naming: ChannelNaming,
    private readonly slots: SlotTable | undefined,
  ) {}

  /** A topic of this engine's own, in the slot of a key or channel. A hash tag in the prefix overrides that. */
  topicBeside(name: string): string {
    return this.topicIn(slotOf(name));
  }

  /** Calls `probe` with one topic for each master. */
  async onEachMaster(probe: (topic: string) => Promise<HealthProblem[]>): Promise<HealthProblem[]> {
    const { slots } = this;
    if (!slots) return probe(this.topicIn(0));
    if (!slots.ready) {
      const problems = await this.attempt((trip) => trip.run({ key: '', command: () => ['ping', []] }));
      if (problems.length > 0) return problems;
    }
    // Resharding takes a master's lowest slots first, and a slot refuses new keys while it moves.
    const topics = [...slots.masters].map((master) => this.topicIn(slots.owners.lastIndexOf(master)));
    return (await Promise.all(topics.map(probe))).flat();
  }

  /** Gives `work` until the deadline. A problem names the master of the latest request, or else that of `key`. */
  async attempt(work: (trip: Trip) => Promise<unknown>, key = ''): Promise<HealthProblem[]> {
    const requester = { wanted: true, retriesRefusals: false };
    const ended = deferred();
    let lastError: Error | undefined;
    const failed = (error: Error): void => {
      if (!isUnknownScript(error)) lastError = error;
    };
    const done = work({
      run: (request, runner = this.requests) => {
        key = request.key;
        return runner.run(requester, { ...request, failed });
      },
      ended: ended.promise,
    });
    try {
      if (await within(PROBE_TIMEOUT_MS, done)) return await done.then(() => []);
    } catch (error) {
      lastError = error as Error;
    } finally {
      requester.wanted = false;
      ended.resolve();
    }
    // The publishes' last error may be an old one, or another master's, unless the engine is disconnected.
    if (!this.hub.transport.connected) lastError ??= this.hub.publishes.lastError;
    return [diagnoseFailure(lastError, key === '' ? undefined : this.slots?.owners[slotOf(key)])];
  }

  /** Subscribes to a topic, publishes on it and waits for the message. It doesn't count as a pending publish. */
  echo(topic: string): Promise<HealthProblem[]> {
    const { prefix, sharded } = this.naming;
    const key = prefix + topic;
    const echo = async (trip: Trip): Promise<void> => {
      const [confirmed, received] = [deferred(), deferred()];
      const subscription = new ProbeTopic(this.hub, topic).subscribe({
        confirm: confirmed.resolve,
        deliver: () => received.resolve(),
        fail: received.reject,
        close: () => received.resolve(),
        gap: noop,
      });
      void trip.ended.then(() => subscription.leave());
      await Promise.race([confirmed.promise, received.promise]);
      await trip.run({ key, command: () => [sharded ? 'spublish' : 'publish', [key, '']] });
      await received.promise;
    };
    // A classic channel is subscribed at any node.
    return this.attempt(echo, sharded ? key : '');
  }

  private topicIn(slot: number): string {
    return `${INTERNAL_TOPIC_PREFIX}health:{${this.slots ? tagFor(slot) : 0}}:${this.id}`;
  }
}
