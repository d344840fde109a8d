import type { Body } from '../../core/delivery';
import { withoutContext } from '../../util/async-context';
import { Queue } from '../../util/queue';
import type { Client } from '../client';
import type { Command } from '../command';
import { Instrumentation } from './instrumentation';
import { PublicPath } from './public-path';

/** Far below the longest string that V8 allows. */
const MAX_BUFFERED_CHARS = 2 ** 20;

/**
 * Writes commands to one client, and remembers those that await an answer. An untouched client gets our own command
 * objects, which is the fast path. Any other client is driven through its public methods.
 */
export class CommandWriter {
  readonly publicPath: PublicPath;
  private readonly instrumentation: Instrumentation;
  private readonly sent = new Queue<Command>();
  /** Set while `send` gathers the text of its commands. */
  private text: string | undefined;
  /** Set once bytes have come between the texts. */
  private corked = false;

  constructor(private readonly client: Client) {
    this.instrumentation = new Instrumentation(client);
    this.publicPath = new PublicPath(client, this.instrumentation);
  }

  /** The oldest command without an answer. */
  get oldest(): Command | undefined {
    return this.sent.first;
  }

  /** Called by a command that has been answered. */
  prune(): void {
    while (this.sent.first?.done) this.sent.shift();
  }

  /** Sends the commands in one write, where the client by itself would make one for each. */
  send(commands: Command[]): void {
    const { client } = this;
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

  /** Called by the client, in place of its socket's `write`. Outside `send` it is repeating an old command. */
  write(chunk: Body): void {
    if (this.text !== undefined && typeof chunk === 'string') {
      this.text += chunk;
      if (this.text.length > MAX_BUFFERED_CHARS) this.flush();
    } else {
      if (this.text !== undefined && !this.corked) this.client.stream!.cork();
      this.corked = this.text !== undefined;
      this.flush();
      this.client.stream!.write(chunk);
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
    this.client.stream!.write(this.text);
    this.text = '';
  }

  private mayTakeFastPath(commands: Command[]): boolean {
    if (this.instrumentation.watchesCommands) return false;
    let checked: string | undefined;
    for (const { name } of commands) {
      if (name !== checked && this.publicPath.isNeededFor(name)) return false;
      checked = name;
    }
    return true;
  }

  private sendPublicly(commands: Command[]): void {
    const { stream } = this.client;
    stream?.cork?.();
    for (const command of commands) {
      command.writer = this;
      this.sent.push(command);
      this.publicPath.send(command);
    }
    stream?.uncork?.();
  }
}
