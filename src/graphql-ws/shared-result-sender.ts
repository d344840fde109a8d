import type { ExecutionResult } from 'graphql';
import { MessageType, stringifyMessage } from 'graphql-ws';
import { isPollable, POLL_RESULT } from '../execution/pollable-results';
import { isShared, jsonOf } from '../execution/shared-data';
import { isObject } from '../util/check';
import type { SocketWriter } from './socket-writer';

/** The application's `onNext` hook, with every argument but the result already bound. */
export type OnNext = (result: ExecutionResult) => unknown;

/**
 * Wraps a subscription's results before graphql-ws reads them. If a result's `data` is shared with other subscribers,
 * this class sends it, so that its JSON is made only once. It yields every other result for graphql-ws to send.
 */
export class SharedResultSender implements AsyncIterableIterator<ExecutionResult> {
  private readonly framePrefix: string;
  private readonly results: AsyncIterator<ExecutionResult>;

  constructor(
    private readonly subscription: AsyncIterableIterator<ExecutionResult>,
    private readonly id: string,
    private readonly writer: SocketWriter,
    private readonly onNext: OnNext | undefined,
  ) {
    this.results = subscription[Symbol.asyncIterator]();
    this.framePrefix = `{"id":${JSON.stringify(id)},"type":"${MessageType.Next}","payload":`;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async next(): Promise<IteratorResult<ExecutionResult>> {
    const { results, onNext } = this;
    const stream = isPollable(results) ? results : undefined;
    for (;;) {
      // Polling sends all the results that are ready in one write, before another socket has its turn.
      let result = stream?.[POLL_RESULT]();
      if (result === undefined) {
        const step = await results.next();
        if (step.done) return step;
        result = step.value;
      }
      if (!isShared(result?.data)) return { value: result, done: false };
      try {
        const sending = onNext ? this.sendAfterHook(onNext, result) : this.send(withFormattedErrors(result));
        if (sending) await sending;
      } catch (error) {
        // graphql-ws's own `for await` loop also ends the iterator when sending throws.
        await results.return?.();
        throw error;
      }
    }
  }

  /** Calls `return` on the iterable, as graphql-ws does. The iterable and its iterator may be different objects. */
  async return(): Promise<IteratorResult<ExecutionResult>> {
    return (await this.subscription.return?.()) ?? { value: undefined, done: true };
  }

  private async sendAfterHook(onNext: OnNext, result: ExecutionResult): Promise<void> {
    // This follows graphql-ws, which copies the result before the hook runs and formats the errors afterwards.
    const before = { ...result };
    await this.send((await onNext(result)) || withFormattedErrors(before));
  }

  private send(payload: unknown): Promise<void> | undefined {
    if (isObject(payload) && isShared(payload.data) && payload.toJSON === undefined) {
      return this.writer.send(`${this.framePrefix}${serializePayload(payload)}}`);
    }
    return this.writer.send(
      stringifyMessage({ id: this.id, type: MessageType.Next, payload: payload as never }),
    );
  }
}

function withFormattedErrors(result: ExecutionResult): object {
  if (!('errors' in result)) return result;
  const { errors, ...rest } = result;
  return errors ? { ...rest, errors: errors.map((error) => error.toJSON()) } : rest;
}

/** Returns the same text as `JSON.stringify(payload)`, but reuses the JSON of the shared `data`. */
function serializePayload(payload: Record<string, unknown>): string {
  let text = '';
  for (const name of Object.keys(payload)) {
    const value = payload[name];
    const property =
      name === 'data' ? `"data":${jsonOf(value as object)}` : JSON.stringify({ [name]: value }).slice(1, -1);
    if (property !== '') text = text === '' ? property : `${text},${property}`;
  }
  return `{${text}}`;
}
