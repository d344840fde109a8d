import { types } from 'node:util';
import { type AsyncContext, captureContext } from '../../util/async-context';
import type { IoredisClient, IoredisCluster } from './client';
import { originalDetector, tracingDetector } from '../instrumentation';
import { isIoredis } from './internals';

const isTraced = tracingDetector('ioredis');
const isOwnSendCommand = originalDetector('.offlineQueue', '.commandQueue', '.toWritable(');
const isOwnMethod = originalDetector('.showFriendlyErrorStack', 'replyEncoding', '.sendCommand(');

/** Answers whether a client is watched. Ask at each use, because a spy or a tracer can arrive at any time. */
export class Instrumentation {
  private readonly recognised: boolean;

  constructor(private readonly client: IoredisClient) {
    this.recognised = isIoredis(client) && !types.isProxy(client);
  }

  /** Whether anything would notice if the client's method for this command were not called. */
  wrapsMethod(name: string): boolean {
    if (!this.recognised) return true;
    const method = (this.client as unknown as Record<string, unknown>)[name];
    // An older ioredis has no method for a newer command.
    return method !== undefined && !isOwnMethod(method);
  }

  /** Whether anything watches all of the client's commands. */
  get watchesCommands(): boolean {
    return (
      !this.recognised ||
      isTraced() ||
      !isOwnSendCommand((this.client as { sendCommand?: unknown }).sendCommand)
    );
  }
}

/**
 * Returns a function that gives its caller's async context if the named command is watched on this client, so that
 * a tracer can find the command's parent span. It gives nothing otherwise, because a context costs time to capture.
 */
export function contextCapturer(client: IoredisClient, command: string): () => AsyncContext | undefined {
  let instrumentation = client.isCluster ? undefined : new Instrumentation(client);
  return () => {
    if (!instrumentation) {
      // Our connections to a Cluster are of the same class as its own, once it has any.
      const [node] = (client as IoredisCluster).nodes('all');
      if (!node) return captureContext();
      instrumentation = new Instrumentation(node);
    }
    return instrumentation.watchesCommands || instrumentation.wrapsMethod(command)
      ? captureContext()
      : undefined;
  };
}
