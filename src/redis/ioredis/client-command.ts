// Works with the command objects that ioredis creates. Its public methods offer no way to cancel a command, so after
// calling one we look in its private queues for the command that it added. If a wrapper has held the call back, there
// is none, and we rely on the method's promise alone.
import type { Body } from '../../core/delivery';
import type { IoredisClient } from './client';
import type { ClientCommand, Command } from '../command';
import { internalsOf, isIoredis } from './internals';

/** Returns the newest command in each of the client's queues. */
export function newestCommands(client: IoredisClient): (ClientCommand | undefined)[] {
  const { commandQueue, offlineQueue, _autoPipelines: pipelines } = internalsOf(client);
  return [
    commandQueue.peekBack()?.command,
    offlineQueue.peekBack()?.command,
    pipelines?.get('main')?.['_queue'].at(-1),
  ];
}

/** Whether ioredis gave up waiting because of its `commandTimeout`. The command still gets its answer later. */
export function isCommandTimeout(error: unknown): boolean {
  return String((error as Error | undefined)?.message).startsWith('Command timed out');
}

/**
 * Passes the reply to our command synchronously, as it is read. A promise would deliver it after the messages that
 * arrived behind it, and would lose it altogether after a `commandTimeout`.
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
export function withdrawMatching(client: IoredisClient, commands: Command[]): void {
  if (commands.length === 0 || !isIoredis(client)) return;
  const keyOf = ({ name, args }: Command | ClientCommand): string => `${name} ${args.join(' ')}`;
  const counts = new Map<string, number>();
  for (const key of commands.map(keyOf)) counts.set(key, (counts.get(key) ?? 0) + 1);
  const { commandQueue, offlineQueue } = internalsOf(client);
  for (const { command } of [...commandQueue.toArray(), ...offlineQueue.toArray()]) {
    const key = keyOf(command);
    const count = counts.get(key);
    if (!count) continue;
    counts.set(key, count - 1);
    withdraw(command);
  }
}
