import type { Body } from '../../core/delivery';
import type { HealthProblem } from '../../core/health';
import type { Outgoing } from '../../core/outgoing';
import type {
  HeadProbe,
  History,
  HistoryPage,
  HistoryRequester,
  ProbeListener,
  StoredMessage,
} from '../../durable/history';
import { parsePosition, type Position, randomTag } from '../../durable/position';
import { within } from '../../util/promises';
import { subscribeRefused } from '../errors';
import { Appender, type HistoryContext } from './appender';
import { RedisHeadProbe } from './head-probe';
import { RedisKeyStore } from './key-store';
import { probeHistory } from './round-trip';
import { READ, RELEASE_IDS } from './scripts';

/** Keeps the histories of durable topics in Redis Streams, using the publisher's connections. */
export class RedisHistory implements History {
  readonly lossless: boolean;
  readonly usesClusterBus: boolean;
  readonly keyStore: RedisKeyStore;
  private readonly appender: Appender;
  private usesIds = false;

  constructor(private readonly store: HistoryContext) {
    this.usesClusterBus = store.usesClusterBus;
    this.lossless = store.sharded || !store.usesClusterBus;
    this.appender = new Appender(store);
    this.keyStore = new RedisKeyStore(store);
  }

  append(message: Outgoing): void {
    if (message.id !== undefined && !this.usesIds) {
      this.usesIds = true;
      this.store.hub.health.watch('publish ids', () => this.probe(true));
    }
    this.appender.append(message);
  }

  /** Tries a history on every master, for `health`. */
  probe(withId = false): Promise<HealthProblem[]> {
    return this.store.prober.onEachMaster((topic) => probeHistory(this.store, topic, withId));
  }

  async releaseIds(topic: string, ids: string[]): Promise<void> {
    const { hub, policy, requests, namesOf } = this.store;
    const key = namesOf(topic).ids;
    const caller = { wanted: true, retriesRefusals: false };
    const command = () => RELEASE_IDS.call([key], [String(policy.dedupeWindow), ...ids]);
    await within(hub.limits.publishTimeout, requests.run(caller, { key, command }));
    caller.wanted = false;
  }

  async read(topic: string, after: Position | undefined, caller: HistoryRequester): Promise<HistoryPage> {
    const { log, state, markers } = this.store.namesOf(topic);
    const args = [randomTag(), String(this.store.policy.ttl), after ? `${after.time}-${after.seq}` : ''];
    if (!after && caller.mayBeMidBatch) args.push(markers, this.store.sharded ? 'SPUBLISH' : 'PUBLISH');
    const reply = await this.store.requests.run(caller, {
      key: log,
      subject: topic,
      large: after !== undefined,
      command: () => READ.call([log, state], args),
    });
    return parsePage(topic, reply as Body[]);
  }

  createProbe(topic: string, listener: ProbeListener): HeadProbe {
    return new RedisHeadProbe(this.store, topic, listener);
  }

  async peek(topic: string, renew: boolean, caller: HistoryRequester): Promise<Position | undefined> {
    const key = this.store.namesOf(topic).state;
    const [head] = await Promise.all([
      this.store.requests.run(caller, { key, command: () => ['hget', [key, 'head']] }),
      renew &&
        this.store.requests.run(caller, {
          key,
          command: () => ['pexpire', [key, String(this.store.policy.ttl)]],
        }),
    ]);
    return head == null ? undefined : parsePosition((head as Body).toString());
  }
}

function parsePage(topic: string, reply: Body[]): HistoryPage {
  const entries: StoredMessage[] = [];
  for (let index = 1; index < reply.length; index += 3) {
    // The field holds the tag of the entry's batch. In a batch's first entry, the time and tag of the previous
    // position come before it.
    const tagField = reply[index + 1]!.toString().split('-');
    const position = positionIn(topic, `${reply[index]!.toString()}-${tagField.at(-1)}`);
    const time = tagField.length === 1 ? position.time : Number(tagField[0]);
    const previous = { time, seq: position.seq - 1, tag: tagField[1] ?? position.tag };
    entries.push({ previous, position, body: reply[index + 2]! });
  }
  return { head: positionIn(topic, reply[0]!.toString()), entries };
}

function positionIn(topic: string, text: string): Position {
  const position = parsePosition(text);
  if (!position)
    throw subscribeRefused(topic, new Error('UNREADABLE history: something else has written to its keys'));
  return position;
}
