// Requests and responses of `node:http`, and those of `node:http2` in their likeness.
import { type IncomingMessage, OutgoingMessage, type ServerResponse } from 'node:http';
import { finished } from 'node:stream';
import type { Format } from './formats';
import type { HttpServer } from './http-server';
import type { NodeRequest, NodeResponse } from './options';
import type { RequestBody } from './read-request';
import { ResponseSocket } from './response-socket';

/** A message up to this size fits in an empty connection's buffer, so nobody need wait for it. */
const MAX_DIRECT_BYTES = 8 * 1024;
const CRLF = Buffer.from('\r\n');

/** The subscribers of an event send the same bytes one after another, so these are framed once. */
let latest = { bytes: CRLF as Buffer, chunk: CRLF };

/** Answers a request of Node's. */
export function serveNode(
  server: HttpServer,
  request: NodeRequest,
  response: NodeResponse,
  format: Format,
): void {
  // The client may have left while an earlier handler was at work.
  if (request.socket.destroyed) return;
  // A response that is pipelined behind another isn't told when its client leaves, until its turn has come.
  if (response.socket === null)
    return void response.once('socket', () => serveNode(server, request, response, format));
  const socket = new NodeSocket(response as ServerResponse, request.httpVersionMajor < 2);
  server.serve(socket, { extra: { request }, body: bodyOf(request) }, format);
}

function bodyOf(request: NodeRequest): RequestBody {
  // Express 4 sets `body` even where its parser has left the request unread.
  if (request.readableEnded) return { parsed: (request as { body?: unknown }).body };
  return {
    read: (take) =>
      new Promise((resolve, reject) => {
        const onData = (chunk: Buffer | string): void => {
          if (!take(typeof chunk === 'string' ? Buffer.from(chunk) : chunk)) stop();
        };
        const stopWatching = finished(request as IncomingMessage, (error) => stop(error));
        const stop = (error?: Error | null): void => {
          request.off('data', onData);
          stopWatching();
          if (error) reject(error);
          else resolve();
        };
        request.on('data', onData).resume();
      }),
  };
}

class NodeSocket extends ResponseSocket {
  private hearsDrain = false;
  /** Node sends the head along with the first write. */
  private hasWritten = false;

  constructor(
    private readonly response: ServerResponse,
    private readonly isHttp1: boolean,
  ) {
    super();
    response.on('close', this.closed.bind(this));
  }

  protected get unsentBytes(): number {
    return this.response.writableLength;
  }

  protected sendHead(status: number, headers: Record<string, string>): void {
    // A handler before ours, such as one for timeouts, may have answered meanwhile.
    if (this.response.headersSent) return this.closed();
    // A client that comes back must get a new connection, which a load balancer can give to another server.
    this.response.writeHead(status, this.isHttp1 ? { ...headers, connection: 'close' } : headers);
  }

  protected send(bytes: Buffer): boolean {
    const { response } = this;
    if (response.writableEnded || this.sendDirectly(bytes)) return true;
    this.hasWritten = true;
    if (response.write(bytes)) return true;
    // Middleware that wraps `write` may drop its callback, but all of it passes this event on.
    if (!this.hearsDrain) response.on('drain', this.drained.bind(this));
    this.hearsDrain = true;
    return false;
  }

  protected sendEnd(): void {
    this.response.end();
  }

  protected destroy(): void {
    this.response.destroy();
  }

  /**
   * Writes a chunk straight to the connection, where `response.write` would take four writes and a tick. It steps
   * aside, and returns false, if anything has wrapped that method.
   */
  private sendDirectly(bytes: Buffer): boolean {
    const { response } = this;
    if (!this.hasWritten || bytes.length > MAX_DIRECT_BYTES) return false;
    if (response.write !== OutgoingMessage.prototype.write || !response.chunkedEncoding) return false;
    const { socket } = response;
    if (!socket?.writable || socket.writableLength > 0) return false;
    if (bytes !== latest.bytes)
      latest = { bytes, chunk: Buffer.concat([Buffer.from(bytes.length.toString(16)), CRLF, bytes, CRLF]) };
    socket.write(latest.chunk);
    return true;
  }
}
