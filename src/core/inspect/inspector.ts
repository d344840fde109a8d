import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { closedError } from '../../errors';
import { withoutContext } from '../../util/async-context';
import { isObject, misuse } from '../../util/check';
import { deferred, noop, within } from '../../util/promises';
import { quote } from '../../util/quote';
import { type Hub, toTopic } from '../hub';
import { InternalTopic } from '../internal-topic';
import { type Answer, answerTopic, decodeAnswer, QUESTION_TOPIC } from './messages';
import { Responder } from './responder';
import { ServerRoster } from './roster';
import { type SurveyQuery, survey } from './survey';
import type { InspectedSubscription, Inspection } from './types';

const DEADLINE_MS = 3000;
const MAX_LISTED = 1000;

/** What asking the other servers has brought. */
interface Replies {
  readonly answers: Map<string, Answer>;
  /** The servers on the roster, once that has been read. */
  expected?: string[];
  problem?: string | undefined;
}

/** Does the work of the engine's `inspect`. */
export class Inspector {
  private readonly server = `${hostname()}:${process.pid}:${randomBytes(3).toString('hex')}`;
  private readonly roster: ServerRoster | undefined;
  private readonly asksFleet: boolean;
  private readonly isServer: boolean;

  constructor(
    private readonly hub: Hub,
    option: boolean | 'ask' | undefined,
  ) {
    const { storage } = hub.transport;
    this.asksFleet = Boolean(option) && storage !== 'memory';
    this.isServer = option !== 'ask' || !this.asksFleet;
    if (this.asksFleet && typeof storage === 'object') this.roster = new ServerRoster(storage, this.server);
    if (this.asksFleet && this.isServer) withoutContext(() => new Responder(hub, this.server, this.roster));
  }

  async inspect(given: unknown): Promise<Inspection> {
    const { hub, server } = this;
    const query = readQuery(given);
    if (hub.closed) throw closedError();
    const replies: Replies = { answers: new Map() };
    const [own] = await Promise.all([
      this.isServer ? survey(hub, query) : undefined,
      this.asksFleet ? withoutContext(() => this.ask(query, replies)) : undefined,
    ]);
    // The text drops what is `undefined`, so that this server's entries are like those of any other.
    if (own) replies.answers.set(server, JSON.parse(JSON.stringify({ server, ...own })) as Answer);
    return merge(replies);
  }

  /** Waits until every server on the roster has answered. Without a roster, only the deadline tells that all have. */
  private async ask(query: SurveyQuery, replies: Replies): Promise<void> {
    const { hub, roster } = this;
    const id = randomBytes(12).toString('hex');
    const done = deferred();
    let isAsked = false;
    let isWanted = true;
    const finishIfWhole = (): void => {
      const { expected, answers } = replies;
      if (expected?.length && expected.every((server) => answers.has(server))) done.resolve();
    };
    const note = (error: unknown): void => void (replies.problem ??= (error as Error).message);
    const fail = (error: unknown): void => (note(error), done.resolve());
    const send = (): void =>
      void new InternalTopic(hub, QUESTION_TOPIC)
        .publish(JSON.stringify({ id, ...query }), { reportsFailure: false })
        .then(() => (isAsked = true), fail);
    const subscription = new InternalTopic(hub, answerTopic(id)).subscribe({
      confirm: send,
      gap: send,
      deliver({ payload }) {
        const answer = decodeAnswer(payload as string);
        if (answer) replies.answers.set(answer.server, answer);
        finishIfWhole();
      },
      fail,
      close: () => fail(closedError()),
    });
    roster
      ?.read(() => isWanted)
      .then((servers) => (replies.expected = servers), note)
      .then(finishIfWhole, noop);
    const isInTime = await within(DEADLINE_MS, done.promise);
    if (!isInTime && (!isAsked || (roster && !replies.expected)))
      replies.problem ??= `The other servers could not be reached within ${DEADLINE_MS} ms`;
    isWanted = false;
    subscription.leave();
  }
}

/** A misspelt key is refused, because the answer would be about other subscribers than were meant. */
function readQuery(given: unknown = {}): SurveyQuery {
  if (!isObject(given)) throw misuse('The argument of inspect', 'an object, such as { tag }', given);
  const unknown = Object.keys(given).find((key) => key !== 'tag' && key !== 'topic');
  if (unknown !== undefined) throw new TypeError(`inspect takes tag and topic, but got ${quote(unknown)}`);
  const { tag, topic } = given;
  return {
    tag: tag == null ? undefined : toTopic(tag, 'A tag'),
    topic: topic == null ? undefined : toTopic(topic).toWellFormed(),
  };
}

/** If there are too many subscriptions, each server gets an equal share of the places. */
function merge({ answers, expected = [], problem }: Replies): Inspection {
  const names = [...new Set([...answers.keys(), ...expected])].sort();
  const lists = names.map((server) => answers.get(server)?.subscriptions ?? []);
  const share =
    lists.flat().length > MAX_LISTED
      ? Math.ceil(MAX_LISTED / lists.filter(({ length }) => length > 0).length)
      : MAX_LISTED;
  const subscriptions: InspectedSubscription[] = names
    .flatMap((server, index) => lists[index]!.slice(0, share).map((entry) => ({ server, ...entry })))
    .slice(0, MAX_LISTED);
  const servers = names.map((server) => ({
    server,
    missing: !answers.has(server),
    matched: answers.get(server)?.matched ?? 0,
  }));
  const truncated = servers.reduce((sum, { matched }) => sum + matched, 0) > subscriptions.length;
  return { servers, subscriptions, truncated, ...(problem === undefined ? {} : { problem }) };
}
