// Yoga parses, validates, makes the context, runs its plugins and masks errors. Around that, a subscription is an
// operation of an `HttpServer`: Yoga waits for its admission, and it reads the results that Yoga would have sent.
import { type ExecutionArgs, type ExecutionResult, getOperationAST } from 'graphql';
import { type SharedExecutionPlugin, useSharedExecution } from '../execution/envelop';
import type { Execute } from '../execution/prepared-operation';
import { isLiveQuery, SERVE_LIVE, serveLive } from '../server/live-option';
import type {
  LimitOptions,
  OperationOutcome,
  OperationRequest,
  ServerLiveOptions,
  ServerResumeOptions,
  SharingOptions,
  SocketGuardOptions,
} from '../server/options';
import { pick } from '../server/settings';
import { deferred, isAsyncIterable, noop } from '../util/promises';
import type { Handler } from './create-handler';
import { serveFetch } from './fetch';
import { chooseFormat, EVENT_STREAM } from './formats';
import { HttpServer } from './http-server';
import type { HandlerContext, HandlerOptions } from './options';
import { notAcceptable } from './refusal';
import { asksForStatus, UNMASKING, withoutInternals } from './yoga-results';

/** The options of `createHandler` whose work Yoga does. */
const LEFT_TO_YOGA = [
  'schema',
  'context',
  'roots',
  'parse',
  'validate',
  'execute',
  'subscribe',
  'onSubscribe',
  'onOperation',
  'onNext',
  'onError',
  'onComplete',
] as const;
const CONNECTION_OPTIONS = ['guard', 'resume', 'onConnect', 'onDisconnect', 'onClose'] as const;
const HANDOVER = Symbol('handover');

/** The options of `useRealtime`. Hooks get the `ctx` of `createHandler`, with Yoga's context as `ctx.extra.context`. */
export type RealtimeOptions<Context = Record<string, unknown>> = SharingOptions<Context> &
  ServerLiveOptions &
  LimitOptions &
  ServerResumeOptions<RealtimeContext<Context>> &
  SocketGuardOptions<RealtimeContext<Context>> & {
    [Hook in 'onConnect' | 'onDisconnect' | 'onClose']?:
      ((ctx: RealtimeContext<Context>) => unknown) | undefined;
  };

/** The `ctx` that the hooks of `useRealtime` get. */
export type RealtimeContext<Context = Record<string, unknown>> = HandlerContext & {
  readonly extra: { readonly context: Context };
};

/** A plugin for Yoga, with the `stats`, `drain` and `dispose` of a `Handler`. */
export interface RealtimePlugin extends Pick<Handler, 'stats' | 'drain' | 'dispose'> {
  /** Yoga calls this when it is disposed of. */
  readonly onDispose: () => Promise<void>;
}

type SubscribeEvent = Parameters<SharedExecutionPlugin['onSubscribe']>[0] & {
  args: ExecutionArgs;
  context: { request: Request; params: OperationRequest };
  setResultAndStopExecution: (result: ExecutionResult) => void;
};

interface ExecuteEvent extends Pick<SubscribeEvent, 'args' | 'context' | 'setResultAndStopExecution'> {
  executeFn: Execute;
  setExecuteFn: (execute: (args: ExecutionArgs) => unknown) => void;
}

interface Yoga {
  getEnveloped(context: object): { contextFactory(): unknown };
}

interface ResultProcessEvent {
  request: Request;
  result: OperationOutcome;
  setResultProcessor: (processor: () => Response, mediaType: string) => void;
}

/** One subscription or live query, while Yoga and the server take turns with it. */
class Handover {
  readonly admission = deferred<true>();
  readonly outcome = deferred<OperationOutcome>();
  response!: Promise<Response>;

  constructor(readonly args: ExecutionArgs) {}
}

/**
 * Gives the subscriptions and live queries that GraphQL Yoga serves over HTTP what `createHandler` has. Other operations
 * are left alone. `keepAlive` is the time between heartbeats, in ms.
 */
export function useRealtime<Context = Record<string, unknown>>(
  options: RealtimeOptions<Context> = {},
  keepAlive?: number,
): RealtimePlugin {
  const server = new HttpServer(toServerOptions(options as HandlerOptions<never>), keepAlive);
  const sharing = useSharedExecution(pick(options, ['scope', 'sameInScope']));
  /** The requests for one operation that Yoga answers itself. A batch gets no stream, and a WebSocket has its own server. */
  const requests = new WeakMap<Request, Handover | undefined>();
  const startLive = options.live && serveLive(options.live, pick(options, ['scope', 'sameInScope']));
  let yoga: Yoga;

  const isUnclaimed = (request: Request): boolean => requests.has(request) && !requests.get(request);

  async function admit(event: SubscribeEvent | ExecuteEvent): Promise<object> {
    const { args, context } = event;
    const handover = new Handover(args);
    requests.set(context.request, handover);
    handover.response = respond(server, context, handover);
    // A response that comes before the admission is a refusal, and the resolver must not run then.
    if ((await Promise.race([handover.admission.promise, handover.response])) !== true)
      event.setResultAndStopExecution({});
    return UNMASKING;
  }

  const hooks = {
    onYogaInit: (event: { yoga: Yoga }): void => void (yoga = event.yoga),

    onRequestParse: ({ request }: { request: Request }) => ({
      onRequestParseDone({ requestParserResult }: { requestParserResult: unknown }): void {
        if (!Array.isArray(requestParserResult)) requests.set(request, undefined);
      },
    }),

    async onSubscribe(event: SubscribeEvent): Promise<object> {
      sharing.onSubscribe(event);
      return isUnclaimed(event.context.request) ? await admit(event) : UNMASKING;
    },

    onExecute(event: ExecuteEvent): Promise<object> | undefined {
      const { args, context, executeFn } = event;
      const definition = startLive && getOperationAST(args.document, args.operationName);
      if (!definition || !isLiveQuery(definition, args) || !isUnclaimed(context.request)) return undefined;
      // A client that asks for JSON gets one result.
      if (!chooseFormat(context.request.headers.get('accept'), true)) return undefined;
      event.setExecuteFn((given) => {
        const untouched = copyContext(given.contextValue as object);
        return startLive(given, {
          // Yoga's executor would leave a listener on the request's signal at every run.
          execute: (run) => executeFn({ ...run, signal: undefined } as ExecutionArgs),
          createContext: () => yoga.getEnveloped(copyContext(untouched)).contextFactory(),
        });
      });
      return admit(event);
    },

    onResultProcess({ request, result, setResultProcessor }: ResultProcessEvent): Promise<void> | undefined {
      const handover = requests.get(request);
      if (!handover) return undefined;
      requests.delete(request);
      handover.outcome.resolve(withoutInternals(result));
      return handover.response.then((response) => {
        if (!isAsyncIterable(result) && asksForStatus(result))
          return void response.body?.cancel().catch(noop);
        // A client that comes back must get a new connection, which a load balancer can give to another server.
        response.headers.set('connection', 'close');
        setResultProcessor(() => response, response.headers.get('content-type') ?? '');
      });
    },

    onDispose: () => server.dispose(),
  };

  return {
    ...hooks,
    stats: () => server.stats(),
    drain: (drainOptions) => server.drain(drainOptions),
    dispose: hooks.onDispose,
  };
}

function copyContext(context: object): object {
  return Object.assign(Object.create(Object.getPrototypeOf(context) as object) as object, context);
}

/** Lets Yoga go on with an operation that the server has admitted, and gives the server what comes of it. */
function handOver({ rootValue }: ExecutionArgs): Promise<OperationOutcome> {
  const { admission, outcome } = rootValue as Handover;
  admission.resolve(true);
  return outcome.promise;
}

async function respond(
  server: HttpServer,
  context: SubscribeEvent['context'],
  handover: Handover,
): Promise<Response> {
  const { request, params } = context;
  const accept = request.headers.get('accept') || '*/*';
  // Yoga answers a wildcard with an event stream.
  const format = chooseFormat(accept, false) ?? (accept.includes('*') ? EVENT_STREAM : undefined);
  if (!format) return notAcceptable().toResponse();
  return await serveFetch(server, request, format, { extra: { context, [HANDOVER]: handover }, params });
}

function toServerOptions(options: HandlerOptions<never>): HandlerOptions<never> {
  const unused = LEFT_TO_YOGA.find((name) => options[name] !== undefined);
  if (unused)
    throw new TypeError(
      `useRealtime has no option "${unused}". Use the options and plugins of Yoga for that.`,
    );
  return {
    ...options,
    ...pick(options, CONNECTION_OPTIONS),
    scope: undefined,
    sameInScope: undefined,
    onSubscribe({ extra }) {
      const handover = (extra as unknown as { [HANDOVER]: Handover })[HANDOVER];
      return { ...handover.args, rootValue: handover };
    },
    subscribe: handOver,
    live: { [SERVE_LIVE]: () => handOver } as never,
  } as HandlerOptions<never>;
}
