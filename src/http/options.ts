import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type {
  LimitOptions,
  OperationHooks,
  ServerLiveOptions,
  ServerResumeOptions,
  SharingOptions,
  SocketGuardOptions,
} from '../server/options';

export type NodeRequest = IncomingMessage | Http2ServerRequest;
export type NodeResponse = ServerResponse | Http2ServerResponse;

/** What every request has, in the form that Node gives it. The names of the headers are in lower case. */
export interface RequestHead {
  readonly method?: string | undefined;
  /** The path and the query string. */
  readonly url?: string | undefined;
  readonly headers: IncomingHttpHeaders;
}

/** What `ctx` has on every transport. A hook that takes this type serves both `useServer` and `createHandler`. */
export interface ClientContext {
  /** What a WebSocket's client has sent with `connection_init`, or the headers of an HTTP request. */
  readonly connectionParams?: Readonly<Record<string, unknown>> | undefined;
  readonly extra: { readonly request: RequestHead };
}

/** The `ctx` that all the hooks of one HTTP request get. It has the members of graphql-ws's. */
export interface HandlerContext<More = unknown> {
  readonly connectionInitReceived: boolean;
  /** Whether the request has passed `onConnect` and its guard. */
  readonly acknowledged: boolean;
  readonly connectionParams: Readonly<IncomingHttpHeaders>;
  readonly subscriptions: Record<string, AsyncIterable<unknown> | null>;
  readonly extra: {
    /** Under Node, this is the very request that the handler was given. */
    readonly request: RequestHead;
    /** The request that `fetch` was given. */
    readonly fetchRequest?: Request;
  } & Partial<More>;
}

/** Each request is a connection with one operation, and these hooks mean what they do in graphql-ws. */
interface RequestHooks<More> {
  /** Runs first. If it returns `false`, the request gets 403. */
  onConnect?: ((ctx: HandlerContext<More>) => unknown) | undefined;
  /** Runs when the response of an admitted request has ended. */
  onDisconnect?: ((ctx: HandlerContext<More>) => unknown) | undefined;
  /** Runs when any response has ended. */
  onClose?: ((ctx: HandlerContext<More>) => unknown) | undefined;
}

/** The options of `createHandler`, which are those of `useServer`. `More` is what hooks add to `ctx.extra`. */
export type HandlerOptions<ContextValue = Record<string, unknown>, More = unknown> = OperationHooks<
  HandlerContext<More>
> &
  RequestHooks<More> &
  ServerResumeOptions<HandlerContext<More>> &
  SharingOptions<ContextValue> &
  ServerLiveOptions &
  LimitOptions &
  SocketGuardOptions<HandlerContext<More>>;
