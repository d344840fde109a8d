import { PubSubError } from '../../errors';
import { type Linked, LinkedList } from '../../util/linked-list';
import { Queue } from '../../util/queue';
import { nextTick } from '../../util/timers';
import type { EndReason, InspectedCause, InspectedSubscription } from './types';

const MAX_UNREAD = 1000;
/** This many that failed are remembered, and as many that ended in the ordinary way, which would crowd them out. */
const MAX_ENDED = 1000;
const ENDED_FOR_MS = 600_000;
/** One that has ended is remembered by this many of its topics, and as many of its tags. */
const MAX_NAMES = 100;
const ORDINARY_ENDS: readonly EndReason[] = ['returned', 'aborted', 'completed', 'closed'];

/** What a subscriber says of itself. It is plain data, which keeps nothing of the subscriber in memory. */
export type Description = Omit<InspectedSubscription, 'server'>;

/** Something that `inspect` lists. */
export interface Inspectable {
  describe(): Description;
}

/** A guarded socket, as the subscriptions that it carries see it. */
export interface InspectedSocket {
  /** Set once the server has closed it. */
  readonly ending: { readonly reason: EndReason; readonly cause: InspectedCause | undefined } | undefined;
  /** Adds its tags to the description of one of its subscriptions, and whatever holds back all of them. */
  amend(description: Description): void;
}

let timeOfTick: number | undefined;

/** Reads the clock once a tick, because subscriptions tend to start and end in crowds. */
function currentTime(): number {
  if (timeOfTick === undefined) nextTick(() => (timeOfTick = undefined));
  return (timeOfTick ??= Date.now());
}

/** The time in whole seconds since 1970. Unlike one in ms, it fits into a field without an allocation. */
export function currentSecond(): number {
  return Math.floor(currentTime() / 1000);
}

/** The description of a subscriber to which nothing has happened yet. Its owner fills in the rest. */
export function blankDescription(kind: Description['kind'], topics: string[], second: number): Description {
  return {
    kind,
    topics,
    pattern: undefined,
    tags: [],
    since: second * 1000,
    state: 'live',
    cause: undefined,
    received: 0,
    filtered: 0,
    dropped: 0,
    queued: 0,
    yielded: 0,
    reason: undefined,
    endedAt: undefined,
  };
}

/** The reason that stands for an error. Only our own codes are given, since any other may hold a payload. */
export function reasonFor(error: unknown): EndReason {
  return error instanceof PubSubError ? error.code : 'failed';
}

/** The topics that one trigger or a list of them names. Any other trigger is a value of the application's. */
export function topicsNamedBy(triggers: unknown): string[] {
  const list: unknown[] = Array.isArray(triggers) ? triggers : [triggers];
  return list.filter((trigger) => typeof trigger === 'string');
}

/** Stands for an iterator until its first read. The application may drop such an iterator, so it must not be kept. */
export class UnreadEntry implements Inspectable, Linked<UnreadEntry> {
  previous: UnreadEntry | undefined = undefined;
  next: UnreadEntry | undefined = undefined;
  tags: readonly string[] | undefined = undefined;

  constructor(
    private ledger: Ledger | undefined,
    private readonly triggers: unknown,
    private readonly since: number,
  ) {}

  // It is the iterator's `SubscriptionHandle` meanwhile, which spares the iterator a field.

  get confirmed(): boolean {
    return false;
  }

  get topics(): string[] {
    return topicsNamedBy(this.triggers);
  }

  get sinks(): [] {
    return [];
  }

  leave(): void {
    this.ledger?.forgetUnread(this);
    this.ledger = this.next = undefined;
  }

  describe(): Description {
    const blank = blankDescription('iterator', this.topics, this.since);
    return { ...blank, tags: [...(this.tags ?? [])], state: 'subscribing', cause: 'never-read' };
  }
}

/** Knows of the subscribers that `inspect` can't find on any route. */
export class Ledger {
  /** Guarded sockets and live queries. Each removes itself when it ends. */
  readonly others = new Set<Inspectable>();
  private readonly unread = new LinkedList<UnreadEntry>();
  private unreadCount = 0;
  private readonly failed = new Queue<Description>();
  private readonly finished = new Queue<Description>();

  noteUnread(triggers: unknown, since: number): UnreadEntry {
    const entry = new UnreadEntry(this, triggers, since);
    this.unread.append(entry);
    if (++this.unreadCount > MAX_UNREAD) this.unread.first!.leave();
    return entry;
  }

  forgetUnread(entry: UnreadEntry): void {
    this.unread.remove(entry);
    this.unreadCount--;
  }

  listUnread(): UnreadEntry[] {
    const entries: UnreadEntry[] = [];
    for (let at = this.unread.first; at; at = at.next) entries.push(at);
    return entries;
  }

  /** Takes over the last description of a subscriber. */
  noteEnded(last: Description, reason: EndReason, cause?: InspectedCause): void {
    last.state = 'ended';
    last.reason = reason;
    last.cause = cause;
    last.endedAt = currentTime();
    if (last.topics.length > MAX_NAMES) last.topics = last.topics.slice(0, MAX_NAMES);
    if (last.tags.length > MAX_NAMES) last.tags = last.tags.slice(0, MAX_NAMES);
    const ring = cause === undefined && ORDINARY_ENDS.includes(reason) ? this.finished : this.failed;
    if (ring.size === MAX_ENDED) ring.shift();
    ring.push(last);
  }

  /** Those that failed come first, and of each sort the latest. */
  listEnded(): Description[] {
    return [this.failed, this.finished]
      .flatMap((ring) => Array.from({ length: ring.size }, (_, index) => ring.at(ring.size - 1 - index)))
      .filter(({ endedAt }) => Date.now() - endedAt! < ENDED_FOR_MS);
  }
}
