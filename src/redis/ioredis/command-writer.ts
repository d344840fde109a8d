import type { Body } from '../../core/delivery';
import { withoutContext } from '../../util/async-context';
import { Queue } from '../../util/queue';
import type { Client } from '../client';
import type { Command } from '../command';
import { Instrumentation } from './instrumentation';
import { internalsOf, socketOf, supportsFastPath } from './internals';
import { PublicPath } from './public-path';

/** Buffered text is written once it is this long, which is far below the longest string that V8 allows. */
const MAX_BUFFERED_CHARS = 2 ** 20;

/**
 * Writes commands to one client, and remembers those that await a reply. On the fast path, our own command objects go
 * straight to `sendCommand`. A client that is wrapped or traced, or that lacks the private fields which the fast path
 * needs, is driven through its public methods instead.
 */
export class CommandWriter {
  readonly publicPath: PublicPath;
  /** How many commands have finished, with a reply or without one. */
  finishedCount = 0;
  /** Whether the client has the private fields for the fast path. It is checked once, when it first has a socket. */
  private hasInternals: boolean | undefined;
  private readonly instrumentation: Instrumentation;
  private readonly sent = new Queue<Command>();
  /** The text of the commands so far. It is defined only while `send` runs. */
  private text: string | undefined;
  /** Whether `send` has corked the socket, which it does once a Buffer has to be written between texts. */
  private corked = false;

  constructor(private readonly client: Client) {
    this.instrumentation = new Instrumentation(client);
    this.publicPath = new PublicPath(client, this.instrumentation);
  }

  /** The oldest command that has no reply yet. */
  get oldest(): Command | undefined {
    return this.sent.first;
  }

  /** Forgets the finished commands at the front of the queue. Each command calls this when it finishes. */
  prune(): void {
    this.finishedCount++;
    while (this.sent.first?.done) this.sent.shift();
  }

  /** Sends the commands in one write, where the client by itself would make one for each. */
  send(commands: Command[]): void {
    const client = internalsOf(this.client);
    if (!this.mayTakeFastPath(commands)) return withoutContext(() => this.sendPublicly(commands));
    this.text = '';
    for (const command of commands) {
      command.writer = this;
      this.sent.push(command);
      command.context = undefined;
      client.sendCommand!(command, this);
    }
    this.flush();
    this.text = undefined;
    if (this.corked) client.stream!.uncork();
    this.corked = false;
  }

  /** The client calls this in place of its socket's `write`. Outside `send`, the client is resending an old command. */
  write(chunk: Body): void {
    if (this.text !== undefined && typeof chunk === 'string') {
      this.text += chunk;
      if (this.text.length > MAX_BUFFERED_CHARS) this.flush();
    } else {
      if (this.text !== undefined && !this.corked) socketOf(this.client)!.cork();
      this.corked = this.text !== undefined;
      this.flush();
      socketOf(this.client)!.write(chunk);
    }
  }

  /** Fails every unanswered command, oldest first. */
  abandon(error: Error): void {
    const commands: Command[] = [];
    while (this.sent.size > 0) commands.push(this.sent.shift()!);
    this.publicPath.withdraw(commands);
    for (const command of commands) command.abandon(error);
  }

  private flush(): void {
    if (!this.text) return;
    socketOf(this.client)!.write(this.text);
    this.text = '';
  }

  private mayTakeFastPath(commands: Command[]): boolean {
    this.hasInternals ??= supportsFastPath(this.client);
    if (!this.hasInternals || this.instrumentation.watchesCommands) return false;
    let checked: string | undefined;
    for (const { name } of commands) {
      if (name !== checked && this.publicPath.isNeededFor(name)) return false;
      checked = name;
    }
    return true;
  }

  private sendPublicly(commands: Command[]): void {
    const stream = socketOf(this.client);
    stream?.cork?.();
    for (const command of commands) {
      command.writer = this;
      this.sent.push(command);
      this.publicPath.send(command);
    }
    stream?.uncork?.();
  }
}
