import type { Body } from '../core/delivery';
import type { Outgoing } from '../core/outgoing';
import type { AsyncContext } from '../util/async-context';
import { deferred, type Deferred, noop } from '../util/promises';
import { sanitize } from './errors';

/**
 * Receives the results of commands. Exactly one method is called for each command, synchronously as its reply is
 * read. The `subject` is whatever the sender attached to the command, which saves it a closure per command.
 */
export interface ReplyHandler<Subject> {
  answered(subject: Subject, reply: unknown): void;
  /** Redis answered with an error, or the connection was lost. */
  failed(subject: Subject, error: Error): void;
}

/** The handler for a command whose reply doesn't matter. */
export const IGNORE_REPLY: ReplyHandler<undefined> = { answered: noop, failed: noop };

/** The handler for a command whose reply is awaited. */
export const SETTLE_PROMISE: ReplyHandler<Deferred<unknown>> = {
  answered: (answer, reply) => answer.resolve(reply),
  failed: (answer, error) => answer.reject(error),
};

/** Sends one command on a connection that is up, and resolves with the reply. */
export function ask(
  connection: { send(commands: Command[]): void },
  name: string,
  ...args: string[]
): Promise<unknown> {
  const answer = deferred<unknown>();
  connection.send([new Command(name, args, SETTLE_PROMISE, answer)]);
  return answer.promise;
}

/** A command object that the client library made. Only the driver uses it. */
export interface ClientCommand {
  name: string;
  args: unknown[];
  promise: Promise<unknown>;
  resolve: (reply: unknown) => unknown;
  reject: (error: unknown) => unknown;
  toWritable: (socket: unknown) => Body;
}

const SETTLED = Promise.resolve();

/**
 * One Redis command and the handler for its reply.
 *
 * It also has the shape that ioredis's `sendCommand` takes, so that the fast path needs no second object. Unlike this
 * class, ioredis's own can't be cancelled: after a reconnect, ioredis resends every unanswered command, however old. An
 * abandoned command of this class is resent as a harmless PING, and its sender decides what to repeat.
 */
export class Command<Subject = unknown> {
  done = false;
  /** The writer that sent the command, which is told when the command finishes. */
  writer: { prune(): void } | undefined = undefined;
  /** On the public path, the client's own command that was sent in place of this one. */
  delegate: ClientCommand | undefined = undefined;

  constructor(
    public name: string,
    public args: Body[],
    private readonly handler: ReplyHandler<Subject>,
    protected readonly subject: Subject,
    /** The async context of the call that the command serves, for instrumentation that watches the client. */
    public context?: AsyncContext,
  ) {}

  /** ioredis returns this from `sendCommand`, and nothing waits on it. */
  get promise(): Promise<void> {
    return SETTLED;
  }

  /** Tells ioredis to skip its own tracing, which waits on `promise`; ours is always settled. */
  get isTraced(): boolean {
    return true;
  }

  resolve(reply: unknown): void {
    if (this.finish()) this.handler.answered(this.subject, reply);
  }

  reject(error: unknown): void {
    if (this.finish()) this.handler.failed(this.subject, sanitize(error));
  }

  /** Fails the command with an error of ours, unless it has already been answered. */
  abandon(error: Error): void {
    if (!this.finish()) return;
    // The client may send it again through a tracer that was installed meanwhile, which calls these without `this`.
    this.resolve = this.reject = noop;
    this.handler.failed(this.subject, error);
  }

  toWritable(): Body {
    if (this.done) [this.name, this.args] = ['ping', []];
    const { name, args } = this;
    let text = `*${args.length + 1}\r\n$${name.length}\r\n${name}\r\n`;
    let chunks: Buffer[] | undefined;
    for (const arg of args) {
      if (typeof arg === 'string') {
        text += `$${Buffer.byteLength(arg)}\r\n${arg}\r\n`;
      } else {
        (chunks ??= []).push(Buffer.from(`${text}$${arg.length}\r\n`), arg);
        text = '\r\n';
      }
    }
    return chunks ? Buffer.concat([...chunks, Buffer.from(text)]) : text;
  }

  // ioredis calls these, but we keep our own deadlines and take replies as bytes in either protocol.
  setTimeout(): void {}
  extendTimeout(): void {}
  setReplyContext(): void {}

  private finish(): boolean {
    if (this.done) return false;
    this.done = true;
    this.writer?.prune();
    return true;
  }
}

/** What precedes the body in the command that was written last. A burst mostly stays on one channel. */
let last = { name: '', channel: '', head: '' };

/** A PUBLISH or SPUBLISH. It is written in fewer pieces than other commands, and its body isn't measured again. */
export class PublishCommand extends Command<Outgoing> {
  override toWritable(): Body {
    const { name, args } = this;
    const channel = args[0] as string;
    const body = args[1];
    if (this.done || typeof body !== 'string') return super.toWritable();
    if (channel !== last.channel || name !== last.name) {
      const head = ['*3', `$${name.length}`, name, `$${Buffer.byteLength(channel)}`, channel, '$'].join(
        '\r\n',
      );
      last = { name, channel, head };
    }
    return `${last.head}${this.subject.bytes}\r\n${body}\r\n`;
  }
}
