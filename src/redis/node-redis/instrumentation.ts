// Detects whether a tracer or a spy watches the commands of node-redis. It may have been installed before this module
// was loaded, so the library's own `sendCommand` is recognised by a property name in its source text.
import { channel } from 'node:diagnostics_channel';
import type { ServerClientClass } from './client';

const TRACING_CHANNELS = ['start', 'end', 'asyncStart', 'asyncEnd', 'error'].map((event) =>
  channel(`tracing:node-redis:command:${event}`),
);

const isOriginal = new WeakMap<object, boolean>();

/** Whether anything watches the commands of this class. Ask at each use, because a tracer can arrive at any time. */
export function isWatched(Client: ServerClientClass): boolean {
  for (const tracing of TRACING_CHANNELS) if (tracing.hasSubscribers) return true;
  const { sendCommand } = Client.prototype as { sendCommand: () => unknown };
  let verdict = isOriginal.get(sendCommand);
  if (verdict === undefined) {
    verdict = Function.prototype.toString.call(sendCommand).includes('.addCommand(');
    isOriginal.set(sendCommand, verdict);
  }
  return !verdict;
}
