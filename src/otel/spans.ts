import {
  type Baggage,
  type Context,
  propagation,
  type Span,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api';
import type { MessageTrace, PublishTrace } from '../core/tracing';
import { PubSubError } from '../errors';
import { parseHeader } from './propagation';
import { runInContext, safely } from './safely';

/** The attribute for the size of a message on the wire, with its header. */
export const SIZE_ATTRIBUTE = 'messaging.message.envelope.size';

/** A publish whose span is recorded. */
export class RecordedPublish implements PublishTrace {
  constructor(
    private readonly span: Span,
    readonly header: string | undefined,
  ) {}

  send(bytes: number, task: () => void): void {
    safely(() => this.span.setAttribute(SIZE_ATTRIBUTE, bytes));
    runInContext((active) => trace.setSpan(active, this.span), task);
  }

  confirm(): void {
    safely(() => this.span.end());
  }

  fail(error: unknown): void {
    markFailed(this.span, error);
    this.confirm();
  }
}

/** A publish that only passes its trace context on. Its span isn't made active, because that takes time. */
export class UnrecordedPublish implements PublishTrace {
  constructor(readonly header: string) {}

  send(_bytes: number, task: () => void): void {
    task();
  }

  confirm(): void {}

  fail(): void {}
}

/** A message that has a consumer span. */
export class SpannedMessage implements MessageTrace {
  constructor(
    private readonly span: Span,
    private readonly baggage: Baggage | undefined,
  ) {}

  run<Result>(task: () => Result): Result {
    return runInContext((active) => withSpan(active, this.span, this.baggage), task);
  }

  fail(error: unknown): void {
    markFailed(this.span, error);
  }
}

/**
 * A message whose trace isn't sampled. Its subscribers still run in that trace, or their spans would be sampled anew
 * or join the trace in which they subscribed. The header is read only if one of them runs.
 */
export class UnsampledMessage implements MessageTrace {
  private remote: { span: Span; baggage: Baggage | undefined } | undefined = undefined;

  constructor(
    private readonly header: string,
    private readonly acceptsBaggage: boolean,
  ) {}

  run<Result>(task: () => Result): Result {
    return runInContext((active) => this.derive(active), task);
  }

  fail(): void {}

  private derive(active: Context): Context {
    if (!this.remote) {
      const remote = parseHeader(this.header, this.acceptsBaggage);
      if (!remote) return active;
      this.remote = { span: trace.wrapSpanContext(remote.parent), baggage: remote.baggage };
    }
    return withSpan(active, this.remote.span, this.remote.baggage);
  }
}

/** Where the message's baggage and the subscriber's have the same key, the subscriber keeps its own. */
function withSpan(active: Context, span: Span, baggage: Baggage | undefined): Context {
  const result = trace.setSpan(active, span);
  if (!baggage) return result;
  const own = propagation.getBaggage(active)?.getAllEntries() ?? [];
  const merged = own.reduce((all, [key, entry]) => all.setEntry(key, entry), baggage);
  return propagation.setBaggage(result, merged);
}

/** Records only the kind of an error. Its message and its cause may quote a payload, as a serializer's often do. */
function markFailed(span: Span, error: unknown): void {
  safely(() => {
    const type =
      error instanceof PubSubError ? error.code : error instanceof TypeError ? 'TypeError' : '_OTHER';
    span.setAttribute('error.type', type);
    span.setStatus({ code: SpanStatusCode.ERROR });
  });
}
