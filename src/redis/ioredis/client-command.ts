// The commands that ioredis makes for itself. Its public methods offer no way to withdraw one, so the public path
// looks for the command that a call has queued. Where it finds none, it works from the method's promise alone.
import type { Redis } from 'ioredis';
import type { Body } from '../../core/delivery';
import type { Client } from '../client';
import type { Command } from '../command';

/** What we use of an instance of ioredis's `Command`. */
export interface ClientCommand {
  name: string;
  args: unknown[];
  promise: Promise<unknown>;
  resolve: (reply: unknown) => unknown;
  reject: (error: unknown) => unknown;
  toWritable: (socket: unknown) => Body;
}

interface CommandQueue {
  peekBack?(): { command: ClientCommand } | undefined;
  toArray?(): { command: ClientCommand }[];
}

interface Queues {
  commandQueue?: CommandQueue;
  offlineQueue?: CommandQueue;
  _autoPipelines?: Map<string, { _queue?: ClientCommand[] }>;
}

/** The class of those commands. */
export type CommandClass = new (name: string, args: Body[]) => ClientCommand;

/** The `Command` class of the client's own copy of ioredis. Its commands add no `keyPrefix` and answer with bytes. */
export function commandClassOf(client: Client): CommandClass | undefined {
  // A client doesn't lead to its own class, because ioredis overwrites `constructor`. So a command is made as a
  // sample, by a method that is given an object which only hands the command back.
  try {
    const { buffer: ping } = (client as unknown as Redis).createBuiltinCommand('ping') as {
      buffer: () => object;
    };
    const sample = ping.call({ options: {}, sendCommand: (command: object) => command });
    return 'toWritable' in sample ? (sample.constructor as CommandClass) : undefined;
  } catch {
    return undefined;
  }
}

/** The newest command in each place where the client keeps commands. */
export function newestCommands(client: Client): (ClientCommand | undefined)[] {
  const queues = client as Queues;
  return [
    queues.commandQueue?.peekBack?.()?.command,
    queues.offlineQueue?.peekBack?.()?.command,
    queues['_autoPipelines']?.get('main')?.['_queue']?.at(-1),
  ];
}

/** Whether ioredis gave up waiting because of its `commandTimeout`. The command still gets its answer later. */
export function isCommandTimeout(error: unknown): boolean {
  return String((error as Error | undefined)?.message).startsWith('Command timed out');
}

/**
 * Passes the answer on as it is read. A promise would deliver it after the messages that came behind it, and would
 * lose it altogether after a `commandTimeout`.
 */
export function forwardAnswer(theirs: ClientCommand, ours: Command): void {
  const { resolve, reject } = theirs;
  theirs.resolve = (reply): unknown => {
    const result = resolve.call(theirs, reply);
    ours.resolve(reply);
    return result;
  };
  theirs.reject = (error): void => {
    reject.call(theirs, error);
    if (!isCommandTimeout(error)) ours.reject(error);
  };
}

/** Makes a command go out as a PING if the client writes it again, as it does after a reconnect. */
export function withdraw(command: ClientCommand): void {
  const { toWritable } = command;
  command.toWritable = (socket): Body => {
    [command.name, command.args] = ['ping', []];
    return toWritable.call(command, socket);
  };
}

/** Withdraws one queued command for each of ours that has the same name and arguments. */
export function withdrawMatching(client: Client, commands: Command[]): void {
  if (commands.length === 0) return;
  const keyOf = ({ name, args }: Command | ClientCommand): string => `${name} ${args.join(' ')}`;
  const counts = new Map<string, number>();
  for (const key of commands.map(keyOf)) counts.set(key, (counts.get(key) ?? 0) + 1);
  const { commandQueue, offlineQueue } = client as Queues;
  for (const { command } of [commandQueue, offlineQueue].flatMap((queue) => queue?.toArray?.() ?? [])) {
    const key = keyOf(command);
    const count = counts.get(key);
    if (!count) continue;
    counts.set(key, count - 1);
    withdraw(command);
  }
}
