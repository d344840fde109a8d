import { noop, within } from '../../util/promises';
import type { IoredisClient } from './client';
import { isIoredis, clientSocketOf } from './internals';

/** Ends a client with QUIT, and disconnects it if no reply comes in time. `quit()` alone hangs on a dead connection. */
export async function quit(client: IoredisClient, timeoutMs: number): Promise<void> {
  // Without a listener, ioredis logs any error during the shutdown as unhandled.
  client.on('error', noop);
  if (client.status === 'end') return;
  const mayAnswer = client.status !== 'wait' && client.status !== 'reconnecting';
  const answered = mayAnswer && (await within(timeoutMs, new Promise((resolve) => resolve(client.quit()))));
  // A Cluster that is disconnected while it is quitting never reaches the status `end`.
  if (isIoredis(client) && !(answered && client.isCluster)) disconnect(client);
}

/** Ends a client at once. */
export function disconnect(client: IoredisClient): void {
  client.on('error', noop);
  if (client.status === 'end') return;
  const socket = clientSocketOf(client);
  client.disconnect?.();
  // The client would give a silent peer two more seconds. If the socket has already closed, the client's timer waits
  // for a `close` event that has passed, and keeps the process alive for as long.
  if (socket?.closed && client.status === 'reconnecting') socket.emit('close');
  else socket?.destroy();
}
