import type { Body } from '../core/delivery';
import type { AsyncContext } from '../util/async-context';
import { type Deferred, deferred } from '../util/promises';
import { Semaphore } from '../util/semaphore';
import { nextTick } from '../util/timers';
import { Command, IGNORED, type Outcome } from './command';
import type { Connection } from './connection';
import { DatabaseCheck } from './database';
import { endedError, isOutOfRoom, isRefusal, isReply } from './errors';
import type { Nodes } from './nodes';
import { LOSSES_BEFORE_SUSPICION, Suspect } from './suspect';

const LARGE_REPLIES_PER_LINK = 4;
/** How often to wait for the node that an ASK named, before asking the slot's owner again. */
const WAITS_FOR_ASK = 5;

/** Who waits for a request. */
export interface Requester {
  /** Checked before each attempt. Once it is false, the request rejects. */
  readonly wanted: boolean;
  /** Whether to wait out a full server or a wrong password too. */
  readonly retriesRefusals: boolean;
}

/** A command about one key that is safe to repeat. */
export interface Request {
  readonly key: string;
  /** Whether the reply can be large, so that few may be awaited at once. */
  readonly large?: boolean;
  /** The async context of the call that it serves, for instrumentation that watches the client. */
  readonly context?: AsyncContext | undefined;
  /** Called for each attempt. Gives the command's name and arguments. */
  command(): [string, Body[]];
  /** Hears of each failed attempt. Returns true to have the next made at once. */
  failed?(error: Error): boolean;
}

/** What one request has cost so far. */
interface Attempts {
  /** The arguments of the attempt that awaits its answer. */
  sent?: Body[] | undefined;
  losses: number;
  suspect?: Suspect;
}

const SETTLE: Outcome<Deferred<unknown>> = {
  answered: (answer, reply) => answer.resolve(reply),
  failed: (answer, error) => answer.reject(error),
};

/** Gets requests answered by the node that has their key, through faults and redirects. */
export class Requests {
  /** How many are under way. */
  size = 0;
  private closed = false;
  /** Resolves when the nodes change, with the error if Redis turned down the password. */
  private change: Deferred<Error | undefined> | undefined;
  private due = new Map<Connection, Command[]>();
  private readonly gates = new WeakMap<Connection, Semaphore>();
  private readonly database = new DatabaseCheck();

  constructor(private readonly nodes: Nodes) {}

  /** Rejects with Redis's refusal, with `CLOSED`, or because the request keeps costing the connection. */
  async run(requester: Requester, request: Request): Promise<unknown> {
    const { nodes } = this;
    const slot = nodes.slotOf(request.key);
    let ask: { address: string; waits: number } | undefined;
    const attempts: Attempts = { losses: 0 };
    this.size++;
    try {
      while (requester.wanted && !this.closed && !nodes.ended) {
        if (ask && ask.waits++ === WAITS_FOR_ASK) ask = undefined;
        const link = ask ? nodes.linkAt(ask.address) : nodes.linkFor(slot);
        if (!link) {
          await this.pause(requester);
          continue;
        }
        const delay = this.database.pending(link) ?? (attempts.suspect && turnOf(attempts.suspect, link));
        if (delay) {
          await delay.catch((error: Error) =>
            isRefusal(error) ? Promise.reject(error) : this.pause(requester, error),
          );
          continue;
        }
        try {
          return await this.attempt(requester, request, link, ask !== undefined, attempts);
        } catch (thrown) {
          const error = thrown as Error;
          const cost = blame(attempts, error);
          if (request.failed?.(error)) continue;
          if (cost) throw cost;
          if (isRefusal(error) && !(requester.retriesRefusals && isOutOfRoom(error))) throw error;
          const address = ask ? undefined : /^ASK \d+ (\S+)/.exec(error.message)?.[1];
          ask = address === undefined ? undefined : { address, waits: 0 };
          if (!ask) await this.pause(requester, error);
        }
      }
      throw endedError();
    } finally {
      this.size--;
    }
  }

  changed(denial?: Error): void {
    this.change?.resolve(denial);
    this.change = undefined;
  }

  close(): void {
    this.closed = true;
    this.changed();
  }

  private async pause(requester: Requester, error?: Error): Promise<void> {
    if (this.closed) return;
    // Also where only a link is missing, so that requests which nobody wants any more are let go.
    this.nodes.retry(error);
    const denial = await (this.change ??= deferred()).promise;
    if (denial && !requester.retriesRefusals) throw denial;
  }

  private attempt(
    requester: Requester,
    request: Request,
    link: Connection,
    asking: boolean,
    attempts: Attempts,
  ): Promise<unknown> {
    const ask = (): Promise<unknown> => {
      const answer = deferred<unknown>();
      if (asking) this.send(link, new Command('asking', [], IGNORED, undefined));
      const [name, args] = request.command();
      attempts.sent = args;
      this.send(link, new Command(name, args, SETTLE, answer, request.context));
      return answer.promise;
    };
    if (!request.large) return ask();
    if (!this.gates.has(link)) this.gates.set(link, new Semaphore(LARGE_REPLIES_PER_LINK));
    return this.gates
      .get(link)!
      .run(() => (requester.wanted ? ask() : Promise.reject(new Error('Withdrawn'))));
  }

  private send(link: Connection, command: Command): void {
    if (this.due.size === 0) nextTick(() => this.flush());
    if (!this.due.has(link)) this.due.set(link, []);
    this.due.get(link)!.push(command);
  }

  private flush(): void {
    const { due } = this;
    this.due = new Map();
    for (const [link, commands] of due) {
      if (link.up) link.send(commands);
      else for (const command of commands) command.abandon(new Error('The connection was lost'));
    }
  }
}

/** Gives nothing if the suspect may be sent now, and otherwise a promise of the time to ask again. */
function turnOf(suspect: Suspect, link: Connection): Promise<void> | undefined {
  const turn = deferred<void>();
  return suspect.mayGo(link, turn.resolve) ? undefined : turn.promise;
}

/** Counts a failed attempt. Gives an error if the request is the reason why connections are lost. */
function blame(attempts: Attempts, error: Error): Error | undefined {
  const { sent, suspect } = attempts;
  attempts.sent = undefined;
  if (!sent || isReply(error)) return undefined;
  if (suspect) return suspect.lost(sent.reduce((bytes, arg) => bytes + Buffer.byteLength(arg), 0));
  if (++attempts.losses >= LOSSES_BEFORE_SUSPICION) attempts.suspect = new Suspect();
  return undefined;
}
