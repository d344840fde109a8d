import type { Body } from '../../core/delivery';
import { withoutContext } from '../../util/async-context';
import { Queue } from '../../util/queue';
import type { IoredisClient } from './client';
import type { Command } from '../command';
import { SocketBatch } from '../socket-batch';
import { Instrumentation } from './instrumentation';
import { internalsOf, clientSocketOf } from './internals';
import { PublicPath } from './public-path';

/**
 * Writes commands to one client, and remembers those that await a reply. On the fast path, our own command objects go
 * straight to the private `sendCommand`, and their text is joined. A burst then runs at 1.7 times the rate that the
 * public methods reach on a corked socket. A client that is wrapped, traced or mocked takes the public path instead.
 */
export class CommandWriter {
  readonly publicPath: PublicPath;
  private readonly instrumentation: Instrumentation;
  private readonly sent = new Queue<Command>();
  /** It is defined only while `send` runs. */
  private batch: SocketBatch | undefined;

  constructor(private readonly client: IoredisClient) {
    this.instrumentation = new Instrumentation(client);
    this.publicPath = new PublicPath(client, this.instrumentation);
  }

  /** The oldest command that has no reply yet. */
  get oldest(): Command | undefined {
    return this.sent.first;
  }

  /** Forgets the finished commands at the front of the queue. Each command calls this when it finishes. */
  prune(): void {
    while (this.sent.first?.done) this.sent.shift();
  }

  /** Sends the commands together, where the client by itself would make a write for each. */
  send(commands: Command[]): void {
    if (this.mayTakeFastPath(commands)) this.sendDirectly(commands);
    else withoutContext(() => this.sendPublicly(commands));
  }

  /** The client calls this in place of its socket's `write`. Outside `send`, the client is resending an old command. */
  write(chunk: Body): void {
    (this.batch ?? clientSocketOf(this.client)!).write(chunk);
  }

  /** Fails every unanswered command, oldest first. */
  abandon(error: Error): void {
    const commands: Command[] = [];
    while (this.sent.size > 0) commands.push(this.sent.shift()!);
    this.publicPath.withdraw(commands);
    for (const command of commands) command.abandon(error);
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

  private track(command: Command): void {
    command.writer = this;
    this.sent.push(command);
  }

  private sendDirectly(commands: Command[]): void {
    const client = internalsOf(this.client);
    const batch = (this.batch = new SocketBatch(client.stream!));
    for (const command of commands) {
      this.track(command);
      command.context = undefined;
      client.sendCommand(command, this);
    }
    this.batch = undefined;
    batch.flush();
  }

  private sendPublicly(commands: Command[]): void {
    const socket = clientSocketOf(this.client);
    socket?.cork();
    for (const command of commands) {
      this.track(command);
      this.publicPath.send(command);
    }
    socket?.uncork();
  }
}
