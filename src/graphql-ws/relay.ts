import type { ExecutionResult } from 'graphql';
import { MessageType, stringifyMessage } from 'graphql-ws';
import { ResultStream } from '../execution/result-stream';
import { isShared, jsonOf } from '../execution/shared-data';
import { isObject } from '../util/check';
import type { SocketWriter } from './socket-writer';

/** The application's `onNext`, with all but the result filled in. */
export type OnNext = (result: ExecutionResult) => unknown;

/**
 * Stands between a subscription and graphql-ws. It sends the results whose `data` is shared itself, so that their
 * JSON is made once, and yields everything else for graphql-ws to send.
 */
export class Relay implements AsyncIterableIterator<ExecutionResult> {
  private readonly start: string;
  private readonly results: AsyncIterator<ExecutionResult>;

  constructor(
    private readonly subscription: AsyncIterableIterator<ExecutionResult>,
    private readonly id: string,
    private readonly outlet: SocketWriter,
    private readonly onNext: OnNext | undefined,
  ) {
    this.results = subscription[Symbol.asyncIterator]();
    this.start = `{"id":${JSON.stringify(id)},"type":"${MessageType.Next}","payload":`;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async next(): Promise<IteratorResult<ExecutionResult>> {
    const { results, onNext } = this;
    const stream = results instanceof ResultStream ? results : undefined;
    for (;;) {
      // All that is ready goes out together, before another socket has its turn.
      let result = stream?.poll();
      if (result === undefined) {
        const step = await results.next();
        if (step.done) return step;
        result = step.value;
      }
      if (!isShared(result?.data)) return { value: result, done: false };
      try {
        const sending = onNext ? this.sendThrough(onNext, result) : this.send(formatted(result));
        if (sending) await sending;
      } catch (error) {
        // As graphql-ws's own loop does when its body throws.
        await results.return?.();
        throw error;
      }
    }
  }

  /** graphql-ws ends the iterable, which need not be its own iterator. */
  async return(): Promise<IteratorResult<ExecutionResult>> {
    return (await this.subscription.return?.()) ?? { value: undefined, done: true };
  }

  private async sendThrough(onNext: OnNext, result: ExecutionResult): Promise<void> {
    // graphql-ws takes its copy before the hook runs, and formats the errors after it.
    const before = { ...result };
    await this.send((await onNext(result)) || formatted(before));
  }

  private send(payload: unknown): Promise<void> | undefined {
    if (isObject(payload) && isShared(payload.data) && payload.toJSON === undefined) {
      return this.outlet.send(`${this.start}${payloadText(payload)}}`);
    }
    return this.outlet.send(
      stringifyMessage({ id: this.id, type: MessageType.Next, payload: payload as never }),
    );
  }
}

function formatted(result: ExecutionResult): object {
  if (!('errors' in result)) return result;
  const { errors, ...rest } = result;
  return errors ? { ...rest, errors: errors.map((error) => error.toJSON()) } : rest;
}

function payloadText(payload: Record<string, unknown>): string {
  let text = '';
  for (const name of Object.keys(payload)) {
    const value = payload[name];
    const member =
      name === 'data' ? `"data":${jsonOf(value as object)}` : JSON.stringify({ [name]: value }).slice(1, -1);
    if (member !== '') text = text === '' ? member : `${text},${member}`;
  }
  return `{${text}}`;
}
