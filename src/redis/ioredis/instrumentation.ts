// Detects whether a tracer, spy or wrapper is watching a client. Instrumentation may have been installed before this
// module was loaded, so there is no original function to compare with. ioredis's own functions are recognised by
// their source text instead.
import { channel } from 'node:diagnostics_channel';
import { types } from 'node:util';
import { type AsyncContext, captureContext } from '../../util/async-context';
import type { Client, ClusterClient } from '../client';
import { isIoredis } from './internals';

/** Property names in the source of ioredis's own functions. Minifiers leave property names alone. */
const IN_SEND_COMMAND = ['.offlineQueue', '.commandQueue', '.toWritable('];
const IN_COMMAND_METHOD = ['.showFriendlyErrorStack', 'replyEncoding', '.sendCommand('];

/** ioredis reports commands on these diagnostics channels, and a tracer may listen to any of them. */
const TRACING_CHANNELS = ['start', 'end', 'asyncStart', 'asyncEnd', 'error'].map((event) =>
  channel(`tracing:ioredis:command:${event}`),
);

const isOriginalCache = new WeakMap<object, boolean>();

function isOriginal(method: unknown, fragments: string[]): boolean {
  if (typeof method !== 'function') return false;
  let verdict = isOriginalCache.get(method);
  if (verdict === undefined) {
    // Some wrappers forward `method.toString()` to the function that they wrap, so it can't be trusted.
    const source = Function.prototype.toString.call(method);
    isOriginalCache.set(method, (verdict = fragments.every((fragment) => source.includes(fragment))));
  }
  return verdict;
}

/** Answers whether a client is watched. Ask at each use, because a spy or a tracer can arrive at any time. */
export class Instrumentation {
  private readonly recognised: boolean;
  /** The functions that were last found to be ioredis's own, which makes the usual check a few comparisons. */
  private sendCommand: unknown;
  private method: unknown;

  constructor(private readonly client: Client) {
    this.recognised = isIoredis(client) && !types.isProxy(client);
  }

  /** Whether anything would notice if the client's method for this command were not called. */
  wrapsMethod(name: string): boolean {
    if (!this.recognised) return true;
    const method = (this.client as unknown as Record<string, unknown>)[name];
    // An older ioredis has no method for a newer command.
    if (method === this.method || method === undefined) return false;
    if (!isOriginal(method, IN_COMMAND_METHOD)) return true;
    this.method = method;
    return false;
  }

  /** Whether anything watches all of the client's commands. */
  get watchesCommands(): boolean {
    if (!this.recognised) return true;
    for (const tracing of TRACING_CHANNELS) if (tracing.hasSubscribers) return true;
    const { sendCommand } = this.client as { sendCommand?: unknown };
    if (sendCommand === this.sendCommand) return false;
    if (!isOriginal(sendCommand, IN_SEND_COMMAND)) return true;
    this.sendCommand = sendCommand;
    return false;
  }
}

/**
 * Returns a function that gives its caller's async context if the named command is watched on this client, so that
 * a tracer can find the command's parent span. It gives nothing otherwise, because a context costs time to capture.
 */
export function contextCapturer(client: Client, command: string): () => AsyncContext | undefined {
  let instrumentation = client.isCluster ? undefined : new Instrumentation(client);
  return () => {
    if (!instrumentation) {
      // Our connections to a Cluster are of the same class as its own, once it has any.
      const [node] = (client as ClusterClient).nodes('all');
      if (!node) return captureContext();
      instrumentation = new Instrumentation(node);
    }
    return instrumentation.watchesCommands || instrumentation.wrapsMethod(command)
      ? captureContext()
      : undefined;
  };
}
