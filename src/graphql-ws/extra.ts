import type { IncomingMessage } from 'node:http';
import type { WebSocket } from 'ws';

/** What the hooks find in `ctx.extra`. */
export interface Extra {
  readonly socket: WebSocket;
  readonly request: IncomingMessage;
}
