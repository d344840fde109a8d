import type { WebSocket } from 'ws';
import { type AsyncContext, captureContext } from '../util/async-context';
import { Queue } from '../util/queue';
import { afterTurn } from '../util/timers';
import { hasFlowControl } from './bun-sockets';

/** Validating a new query text takes a few tenths of a millisecond, so this many take a few tens. */
const MESSAGES_PER_TURN = 100;

/** One socket's waiting messages. */
interface Backlog {
  readonly texts: Queue<string>;
  /** The async context in which the socket delivers its messages, which a hook may have entered with `enterWith`. */
  readonly context: AsyncContext;
}

/**
 * Keeps one socket from holding the event loop. Node reads up to 2 MB from a socket in one turn, and `ws` emits all of
 * those messages at once. Past a limit, they wait here for later turns, and the socket isn't read meanwhile.
 */
export class MessagePacer {
  /** How many messages each socket has had handled in this turn. */
  private readonly counts = new Map<WebSocket, number>();
  private readonly backlogs = new Map<WebSocket, Backlog>();

  constructor(
    private readonly handle: (socket: WebSocket, text: string) => void,
    private readonly resume: (socket: WebSocket) => void,
  ) {}

  receive(socket: WebSocket, text: string): void {
    let backlog = this.backlogs.get(socket);
    if (!backlog) {
      if (this.counts.size === 0) afterTurn(() => this.counts.clear());
      const count = (this.counts.get(socket) ?? 0) + 1;
      this.counts.set(socket, count);
      // The backlog of a socket that can't pause would have no bound.
      if (count <= MESSAGES_PER_TURN || !hasFlowControl(socket)) return this.handle(socket, text);
      this.backlogs.set(socket, (backlog = { texts: new Queue(), context: captureContext() }));
      afterTurn(() => this.drain(socket, MESSAGES_PER_TURN));
    }
    backlog.texts.push(text);
    socket.pause();
  }

  /** Handles up to `limit` of a socket's waiting messages now, and the rest in later turns. */
  drain(socket: WebSocket, limit = Infinity): void {
    const backlog = this.backlogs.get(socket);
    if (!backlog) return;
    const { texts, context } = backlog;
    context.runInAsyncScope(() => {
      for (let count = 0; count < limit && texts.size > 0; count++) this.handle(socket, texts.shift()!);
    });
    if (texts.size > 0) return afterTurn(() => this.drain(socket, limit));
    this.backlogs.delete(socket);
    this.resume(socket);
  }
}
