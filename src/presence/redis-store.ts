import type { Body } from '../core/delivery';
import type { Hub } from '../core/hub';
import { InternalTopic } from '../core/internal-topic';
import type { ScriptRunner } from '../core/script-runner';
import type { RouteSink } from '../core/sink';
import { PubSubError } from '../errors';
import { withoutContext } from '../util/async-context';
import { noop } from '../util/promises';
import { quote } from '../util/quote';
import { nextTick } from '../util/timers';
import { type Names, namesFor, parseEntry, parseUpdate } from './format';
import { probePresence } from './probe';
import { COUNT, END, LINGER, READ, WRITE } from './scripts';
import {
  type Change,
  MAX_CHANGES,
  type RoomRead,
  type RoomListener,
  type RoomSnapshot,
  type Store,
  type Tally,
  type SessionWrite,
  type WriteResult,
} from './store';
import type { Timing } from './timing';

/** Keeps rooms in Redis, and hears of their changes on one channel for each room. */
export class RedisStore implements Store {
  readonly hasLeases = true;
  private readonly names: Names;
  /** The arguments that every script which writes takes first. */
  private readonly settings: string[];

  constructor(
    private readonly hub: Hub,
    private readonly scripts: ScriptRunner,
    private readonly timing: Timing,
  ) {
    this.names = namesFor(scripts);
    const publish = scripts.sharded ? 'SPUBLISH' : 'PUBLISH';
    this.settings = [publish, scripts.prefix + this.names.topicPrefix, String(timing.lease)];
    hub.health.watch('presence', () => probePresence(scripts));
  }

  async write(write: SessionWrite): Promise<WriteResult> {
    const { session, previousSerial, serial, changes, ends, sweeps, checks } = write;
    const fixed = [previousSerial, serial, sweeps, ends.length, checks.length].map(String);
    const args = [session, ...fixed, ...ends];
    for (const { room, version } of checks) args.push(JSON.stringify(room), String(version));
    args.push(...changes.flatMap(argumentsOf));
    const reply = await this.runWriting(WRITE, args, () => !this.hub.closed);
    const [lost, late, more, version, refused, outdated] = reply as [
      number,
      number,
      number,
      Body,
      number[],
      number[],
    ];
    return {
      isLost: Number(lost) === 1,
      isLate: Number(late) === 1,
      hasMore: Number(more) === 1,
      storeVersion: Number(version.toString()),
      // With the client option `stringNumbers`, integers come as strings.
      refused: refused.map(Number),
      outdated: outdated.map(Number),
    };
  }

  async read(read: RoomRead): Promise<RoomSnapshot> {
    const reply = await this.runReading(READ, read);
    if (read.isForWatchers) await this.hub.application.passBarriers();
    const [storeVersion, roomVersion, entries, states] = reply as [Body, Body, Body[], Body[]];
    try {
      return {
        storeVersion: Number(storeVersion.toString()),
        roomVersion: Number(roomVersion.toString()),
        entries: entries.map((entry) => parseEntry(entry.toString())),
        serials: parseSerials(read.sessions, states),
      };
    } catch {
      const text = `The room ${quote(read.room)} can't be read: something else has written to the key of presence`;
      throw new PubSubError('DECODE_FAILED', text);
    }
  }

  async count(read: RoomRead): Promise<Tally> {
    const [count, states] = (await this.runReading(COUNT, read)) as [number, Body[]];
    return { count: Number(count), serials: parseSerials(read.sessions, states) };
  }

  listen(room: string, listener: RoomListener): () => void {
    const onListening = (): void => listener.onListening();
    const topic = new InternalTopic(this.hub, this.names.topicPrefix + JSON.stringify(room));
    const sink: RouteSink = {
      confirm: onListening,
      gap: onListening,
      deliver: ({ payload }) => {
        const update = parseUpdate(payload as string);
        if (update) listener.onUpdate(update);
      },
      fail: (error) => listener.onFailure(error),
      close: noop,
    };
    const subscription = withoutContext(() => topic.subscribe(sink));
    if (subscription.confirmed) nextTick(onListening);
    return () => subscription.leave();
  }

  endOnClose(sessions: string[], lingering: Change[]): void {
    const end = async (): Promise<void> => {
      for (let start = 0; start < lingering.length; start += MAX_CHANGES) {
        const changes = lingering.slice(start, start + MAX_CHANGES).flatMap(argumentsOf);
        await this.runWriting(LINGER, [sessions.at(-1)!, ...changes], () => true);
      }
      while (Number(await this.runWriting(END, sessions, () => true)) === 1);
    };
    // If this fails, the sessions end with their leases.
    this.scripts.keepOpenFor(end().catch(noop));
  }

  private runReading(source: string, read: RoomRead): Promise<unknown> {
    const { room, sessions, skipsOverdue } = read;
    return this.scripts.run({
      source,
      key: this.names.key,
      args: [JSON.stringify(room), skipsOverdue ? '1' : '0', ...sessions],
      large: source === READ,
      subject: room,
      isWanted: () => read.isWanted(),
    });
  }

  private runWriting(source: string, args: string[], isWanted: () => boolean): Promise<unknown> {
    const { key } = this.names;
    return this.scripts.run({
      source,
      key,
      args: [...this.settings, ...args],
      large: false,
      subject: 'presence',
      heartbeat: this.timing.connectionHeartbeat,
      isWanted,
    });
  }
}

function argumentsOf({ room, id, data, joinedAt, linger }: Change): string[] {
  const rest = data === undefined ? ['', String(linger)] : [String(joinedAt), data];
  return [JSON.stringify(room), JSON.stringify(id), ...rest];
}

function parseSerials(sessions: string[], states: Body[]): Map<string, number> {
  const serials = new Map<string, number>();
  for (const [index, state] of states.map(String).entries()) {
    if (state !== '') serials.set(sessions[index]!, state === 'ended' ? Infinity : Number(state));
  }
  return serials;
}
