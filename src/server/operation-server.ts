import { within } from '../util/promises';
import { checkDrainOptions, Drain } from './drain';
import { Host, logInternalError } from './host';
import type { DrainOptions, ServerStats } from './options';
import { PendingWork } from './pending-work';
import { Session } from './session';
import type { HookContext } from './settings';
import type { Protocol, Socket } from './socket';

/** How long `dispose` waits for sockets to close, and then for the application's hooks. */
const DISPOSE_CLOSE_MS = 2000;
const DISPOSE_HOOKS_MS = 5000;

/** Runs the operations of a transport's clients. The transport says when each client comes and goes. */
export class OperationServer extends Host {
  private readonly sessions = new Set<Session>();
  private readonly openSockets = new PendingWork();
  private draining: Drain | undefined = undefined;
  private isDisposed = false;

  /** A client has come. A server that is draining or disposed closes its socket before this returns. */
  open(socket: Socket, protocol: Protocol, ctx: HookContext): Session {
    const session = new Session(this, socket, protocol, ctx);
    this.sessions.add(session);
    this.openSockets.begin();
    this.draining?.refuse(session);
    if (this.isDisposed) session.shut('disposed');
    return session;
  }

  /** A socket has closed, from either side. This ends its operations, and then calls `lastHooks`. It never rejects. */
  async closed(session: Session, lastHooks?: () => Promise<void>): Promise<void> {
    if (!this.sessions.delete(session)) return;
    const ending = this.pending.track(session.closed().then(lastHooks));
    this.openSockets.end();
    this.draining?.onClosed(session);
    await ending.catch((error: unknown) => logInternalError('while a socket closed', error));
  }

  stats(): ServerStats {
    let operations = 0;
    let bufferedBytes = 0;
    for (const session of this.sessions) {
      operations += session.operations.size;
      bufferedBytes += session.socket.bufferedBytes;
    }
    const { size: cachedDocuments, bytes: cachedDocumentBytes } = this.documents;
    return { sockets: this.sessions.size, operations, bufferedBytes, cachedDocuments, cachedDocumentBytes };
  }

  /** Closes the sockets one after another, each after its pending results. */
  async drain(options: DrainOptions = {}): Promise<void> {
    checkDrainOptions(options);
    if (this.draining) this.draining.shorten(options);
    else this.draining = new Drain(this.sessions, this.pending, options);
    await this.draining.done;
  }

  /** Closes every socket at once, and waits a limited time for them and for the application's code. */
  async dispose(): Promise<void> {
    this.isDisposed = true;
    for (const session of this.sessions) session.shut('disposed');
    this.draining?.shorten({ over: 0 });
    this.documents.clear();
    const allClosed = this.openSockets.whenIdle();
    if (!(await within(DISPOSE_CLOSE_MS, allClosed)))
      for (const { socket } of this.sessions) socket.terminate();
    await within(
      DISPOSE_HOOKS_MS,
      allClosed.then(() => this.pending.whenIdle()),
    );
  }
}
