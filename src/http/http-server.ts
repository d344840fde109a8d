import { OperationServer } from '../server/operation-server';
import type { Session } from '../server/session';
import { type CommonOptions, pick, readSettings } from '../server/settings';
import { spendIfRefused } from '../subscription/cursor-proof';
import { check, MAX_TIMER_DELAY_MS } from '../util/check';
import { MAX_ID_LENGTH } from './event-ids';
import { ENDED_ID, type Format } from './formats';
import type { HandlerContext, HandlerOptions } from './options';
import { type RequestBody, readRequest } from './read-request';
import { Refusal } from './refusal';
import { ResponseProtocol } from './response-protocol';
import type { ResponseSocket } from './response-socket';

const DEFAULT_KEEP_ALIVE_MS = 12_000;
/** A response has one operation, and hooks get this as its id. */
const OPERATION_ID = '1';
const CONNECTION_HOOKS = ['onConnect', 'onDisconnect', 'onClose'] as const;

type WritableContext = { -readonly [Key in keyof HandlerContext]: HandlerContext[Key] };

/** A request, whichever API it has come by. */
interface Incoming {
  /** What hooks find in `ctx.extra`. */
  readonly extra: HandlerContext['extra'];
  readonly body: RequestBody;
}

/** Runs each HTTP request as a connection with one operation. */
export class HttpServer extends OperationServer {
  private readonly hooks: Pick<HandlerOptions, (typeof CONNECTION_HOOKS)[number]>;
  private readonly heartbeatMs: number;

  constructor(options: HandlerOptions<never>, keepAlive = DEFAULT_KEEP_ALIVE_MS) {
    const settings = readSettings(options as CommonOptions, ['onConnect']);
    // Without cursors the exchange is still needed, because it says when a subscription is confirmed.
    super({ ...settings, resume: settings.resume || (() => false) });
    check('keepAlive', keepAlive, {
      expected: 'a number of milliseconds, or 0',
      test: (value) => typeof value === 'number' && value >= 0,
    });
    this.hooks = pick(options, CONNECTION_HOOKS);
    this.heartbeatMs = keepAlive > 0 && keepAlive <= MAX_TIMER_DELAY_MS ? keepAlive : Infinity;
  }

  /** Answers a request on its socket. */
  serve(socket: ResponseSocket, { extra, body }: Incoming, format: Format): void {
    const { method, headers } = extra.request;
    const ctx: WritableContext = {
      connectionInitReceived: true,
      acknowledged: false,
      connectionParams: headers,
      subscriptions: Object.create(null) as WritableContext['subscriptions'],
      extra,
    };
    const protocol = new ResponseProtocol(socket, format, method === 'GET', this.heartbeatMs);
    socket.wording = protocol;
    const session = this.open(socket, protocol, ctx);
    socket.onClosed = this.onClosed.bind(this, session);
    if (socket.isOpen) void this.pending.track(this.start(session, socket, protocol, body));
  }

  /** Reads the request, admits its client and starts its operation. It never rejects. */
  private async start(
    session: Session,
    socket: ResponseSocket,
    protocol: ResponseProtocol,
    body: RequestBody,
  ): Promise<void> {
    const ctx = session.ctx as WritableContext;
    const { onConnect } = this.hooks;
    const { memory } = session;
    let counted = 0;
    try {
      const lastEventId = ctx.extra.request.headers['last-event-id']?.toString();
      // This status tells an `EventSource` to stop.
      if (lastEventId === ENDED_ID)
        return socket.refuse({ status: 204, headers: { 'cache-control': 'no-store' }, body: '' });
      if (lastEventId && lastEventId.length > MAX_ID_LENGTH)
        throw new Refusal(431, `Last-Event-ID is longer than ${MAX_ID_LENGTH} bytes`);
      const timeout = this.heartbeatMs < Infinity ? this.heartbeatMs : DEFAULT_KEEP_ALIVE_MS;
      const limits = { maxBytes: this.settings.maxRequestBytes, timeout, memory, socket };
      const [request, bytes] = await readRequest(ctx.extra.request, body, limits);
      memory.add((counted = bytes));
      if (!socket.isOpen) return;
      if ((await onConnect?.(ctx)) === false) throw new Refusal(403, 'Forbidden', 'FORBIDDEN');
      const isAdmitted = await session.admit();
      const negotiated = protocol.negotiate(request, lastEventId);
      if (!isAdmitted) return spendIfRefused(session.guard?.trail, negotiated.extensions.resume.cursor);
      ctx.acknowledged = true;
      memory.add(-counted);
      counted = 0;
      session.start(OPERATION_ID, negotiated, bytes);
    } catch (error) {
      if (error instanceof Refusal) socket.refuse(error);
      else session.crash(error);
    } finally {
      memory.add(-counted);
    }
  }

  private onClosed(session: Session): void {
    const ctx = session.ctx as WritableContext;
    const { onDisconnect, onClose } = this.hooks;
    void this.closed(session, async () => {
      if (ctx.acknowledged) await onDisconnect?.(ctx);
      await onClose?.(ctx);
    });
  }
}
