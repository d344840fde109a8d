// Requests and responses of the Fetch API.
import type { CloseReason } from '../server/socket';
import type { Format } from './formats';
import type { HttpServer } from './http-server';
import type { BodyReader } from './read-request';
import { unavailable } from './refusal';
import { ResponseSocket } from './response-socket';

/** The queue asks for more only once it is empty, and its size is in bytes. */
const QUEUING = { highWaterMark: 0, size: (chunk: Uint8Array): number => chunk.length };

/** The most of an ended response that may wait for its reader without being counted. */
const MAX_ABANDONED_BYTES = 4096;

/** Answers a request. A framework can give the `params` that it has read, and more for `ctx.extra`. */
export function serveFetch(
  server: HttpServer,
  fetchRequest: Request,
  format: Format,
  { extra, params }: { extra?: object; params?: object } = {},
): Promise<Response> {
  const { method, headers, signal, bodyUsed } = fetchRequest;
  const { pathname, search } = new URL(fetchRequest.url, 'http://localhost');
  const request = { method, url: pathname + search, headers: Object.fromEntries(headers) };
  const incoming = {
    extra: { ...extra, request, fetchRequest },
    body: params ? { params } : bodyUsed ? { parsed: undefined } : { read: readerOf(fetchRequest) },
  };
  return new Promise((respond) => {
    const socket = new FetchSocket(respond, signal);
    server.serve(socket, incoming, format);
    if (signal.aborted) socket.terminate();
  });
}

function readerOf(request: Request): BodyReader {
  return async (take) => {
    // The rest of a refused body is left alone, because cancelling it may close the connection before the answer.
    const reader = (request.body as ReadableStream<Uint8Array> | null)?.getReader();
    let step = await reader?.read();
    while (step?.value && take(step.value)) step = await reader!.read();
  };
}

class FetchSocket extends ResponseSocket {
  /** It is set while the body can take more. */
  private controller: ReadableStreamDefaultController<Uint8Array> | undefined = undefined;
  private isEnding = false;
  private isTurnedAway = false;

  constructor(
    private readonly respond: (response: Response) => void,
    private readonly signal: AbortSignal,
  ) {
    super();
    signal.addEventListener('abort', this);
  }

  protected get unsentBytes(): number {
    return Math.abs(this.controller?.desiredSize ?? 0);
  }

  /** The client has gone. Servers log a body that fails, so this one ends in the ordinary way. */
  handleEvent(): void {
    if (this.hasBegun) this.finish();
    else this.terminate();
  }

  override close(reason: CloseReason, cause?: unknown): void {
    this.isTurnedAway = true;
    super.close(reason, cause);
  }

  override closed(): void {
    this.controller = undefined;
    this.signal.removeEventListener('abort', this);
    super.closed();
  }

  protected sendHead(status: number, given: Record<string, string>): void {
    // A client that is turned away must not come back on the same connection, which would keep the server running.
    const headers = this.isTurnedAway ? { ...given, connection: 'close' } : given;
    if (status === 204) return this.respond(new Response(null, { status, headers }));
    const body = new ReadableStream<Uint8Array>(
      {
        start: (controller) => void (this.controller = controller),
        pull: () => (this.isEnding ? this.finish() : this.drained()),
        cancel: () => this.closed(),
      },
      QUEUING,
    );
    this.respond(new Response(body, { status, headers }));
  }

  protected send(bytes: Buffer): boolean {
    this.controller?.enqueue(bytes);
    return this.unsentBytes === 0;
  }

  protected sendEnd(): void {
    this.isEnding = true;
    // A short rest is left to the stream, so that a response which nobody reads isn't waited for.
    if (this.unsentBytes <= MAX_ABANDONED_BYTES) this.finish();
  }

  protected destroy(): void {
    if (this.hasBegun) return this.controller?.error(new Error('The response was cut off'));
    this.respond(unavailable('The request was cut off').toResponse());
  }

  private finish(): void {
    this.controller?.close();
    this.closed();
  }
}
