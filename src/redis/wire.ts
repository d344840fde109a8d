import { Queue } from '../core/queue';
import type { Body } from '../core/transport';
import { type Client, isReal } from './client';
import type { Command } from './command';

/** Far below the longest string that V8 allows. */
const LONGEST_TEXT = 2 ** 20;

/** Writes commands to one client, and remembers those that await an answer. */
export class Wire {
  private readonly sent = new Queue<Command>();
  /** Set while `send` gathers the text of its commands. */
  private text: string | undefined;
  /** Set once bytes have come between the texts. */
  private corked = false;

  constructor(private readonly client: Client) {}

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
    if (!isReal(client)) return commands.forEach((command) => this.call(command));
    this.text = '';
    for (const command of commands) {
      command.wire = this;
      this.sent.push(command);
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
      if (this.text.length > LONGEST_TEXT) this.flush();
    } else {
      if (this.text !== undefined && !this.corked) this.client.stream!.cork();
      this.corked = this.text !== undefined;
      this.flush();
      this.client.stream!.write(chunk);
    }
  }

  /** Fails every unanswered command, oldest first. */
  abandon(error: Error): void {
    while (this.sent.size > 0) this.sent.shift()!.abandon(error);
  }

  private flush(): void {
    if (!this.text) return;
    this.client.stream!.write(this.text);
    this.text = '';
  }

  private call(command: Command): void {
    const methods = this.client as unknown as Record<string, (...args: Body[]) => unknown>;
    new Promise((resolve) => resolve(methods[command.name]!(...command.args))).then(
      (reply) => command.resolve(reply),
      (error: unknown) => command.reject(Object.assign(new Error(String(error)), { name: 'ReplyError' })),
    );
  }
}
