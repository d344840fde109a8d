import { Command } from '../command';
import type { Connection } from '../connection';
import { isAuthFailure, isPermanentRefusal } from '../errors';

/**
 * The commands that give a server's role, best first. No ACL can refuse HELLO, but proxies and managed services may
 * lack any of the three.
 */
const ROLE_COMMANDS = [
  { name: 'hello', args: [], pattern: /(?:^|,)role,(master|replica)\b/ },
  { name: 'role', args: [], pattern: /^(master|slave)\b/ },
  { name: 'info', args: ['replication'], pattern: /^role:(master|slave)\b/m },
];

/** What a server says that it is. */
type ServerRole = 'primary' | 'replica' | 'unknown';

/** Asks a connection's server for its role and id. A command that the server has refused once is not sent again. */
export class ServerInfo {
  private roleCommand = 0;
  private hasId = true;

  constructor(private readonly connection: Connection) {}

  /** Whether any way to ask for the role is left. */
  get canAskRole(): boolean {
    return this.roleCommand < ROLE_COMMANDS.length;
  }

  /** Calls back exactly once, with `unknown` if the server won't say or the connection is lost. */
  role(then: (role: ServerRole) => void): void {
    const index = this.roleCommand;
    const command = ROLE_COMMANDS[index];
    if (!command) return then('unknown');
    // Dragonfly takes a HELLO that names no protocol as a request for RESP2.
    const { protocol } = this.connection.driver;
    const args = command.name === 'hello' && protocol ? [String(protocol)] : command.args;
    this.ask(command.name, args, (text) => {
      if (text === undefined) return then('unknown');
      const role = command.pattern.exec(text)?.[1];
      if (role) return then(role === 'master' ? 'primary' : 'replica');
      this.roleCommand = index + 1;
      this.role(then);
    });
  }

  /** Calls back exactly once, with the id of the server's process if it gives one. */
  id(then: (id: string | undefined) => void): void {
    if (!this.hasId) return then(undefined);
    this.ask('info', ['server'], (text) => {
      if (text === '') this.hasId = false;
      then(serverIdIn(text ?? ''));
    });
  }

  /**
   * Sends a command and calls back with the reply's text. The text is empty after a permanent refusal, and
   * `undefined` after a failure that may be temporary.
   */
  private ask(name: string, args: string[], then: (text: string | undefined) => void): void {
    if (!this.connection.up) return then(undefined);
    const handler = {
      answered: (_: undefined, reply: unknown) => then(joinReply(reply)),
      failed: (_: undefined, error: Error) =>
        then(isPermanentRefusal(error) && !isAuthFailure(error) ? '' : undefined),
    };
    this.connection.send([new Command(name, [...args], handler, undefined)]);
  }
}

/** Finds the id of the server's process in a reply to `INFO server`. */
export function serverIdIn(info: string): string | undefined {
  return /^run_id:(\w+)/m.exec(info)?.[1];
}

/** Joins a reply's parts with commas. Under RESP3, a client may give a map as an object. */
function joinReply(reply: unknown): string {
  if (Array.isArray(reply)) return reply.map(joinReply).join();
  if (Buffer.isBuffer(reply)) return reply.toString();
  if (typeof reply === 'object' && reply !== null) return joinReply(Object.entries(reply));
  return typeof reply === 'string' ? reply : '';
}
