import {
  type Attributes,
  type Context,
  context,
  INVALID_TRACEID,
  type Link,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  trace,
} from '@opentelemetry/api';
import type { MessageMeta } from '../core/delivery';
import type { EngineTracer, MessageTrace, PublishTrace, TracedEngine } from '../core/tracing';
import { processWide } from '../util/process-wide';
import { coalesced, microtask } from '../util/timers';
import { observeStats, SCOPE } from './metrics';
import { isUnsampled, parseHeader, writeHeader } from './propagation';
import { logFailure, safely } from './safely';
import {
  RecordedPublish,
  SIZE_ATTRIBUTE,
  SpannedMessage,
  UnrecordedPublish,
  UnsampledMessage,
} from './spans';

/** The options of `openTelemetry`, with their defaults filled in. */
export interface TracerSettings {
  readonly propagate: boolean;
  readonly baggage: boolean;
  readonly template: ((topic: string) => string | undefined) | undefined;
  readonly name: string | undefined;
}

/** The names of the open engines. Two with the same name would overwrite each other's metrics. */
const namesInUse = processWide('traced-engine-names/1', () => new Set<string>());

/** Makes one engine's spans, by OpenTelemetry's conventions for messaging. */
export class OpenTelemetryTracer implements EngineTracer {
  /** If no provider is registered yet, this follows the one that is registered later. */
  private readonly tracer = safely(() => trace.getTracer(SCOPE));
  private readonly system: string;
  private readonly name: string;
  private readonly stopMetrics: (() => void) | undefined;
  /** The span of the message that is being handed to its subscribers. */
  private processing: Span | undefined;
  /**
   * A message is handed to its subscribers synchronously, so that is over when the next message is decoded or the
   * next microtask runs. Ending the span then, and not in the dispatch, costs an engine without tracing nothing.
   */
  private readonly endAfterDispatch = coalesced(microtask, () => this.endProcessing());

  constructor(
    engine: TracedEngine,
    private readonly settings: TracerSettings,
  ) {
    this.system = engine.system;
    this.name = claimName(settings.name ?? engine.system);
    this.stopMetrics = safely(() => observeStats(engine, this.name));
  }

  startPublish(topic: string): PublishTrace | undefined {
    try {
      const active = context.active();
      const span = this.startSpan('publish', topic, active);
      if (!span) return undefined;
      const { propagate, baggage } = this.settings;
      const header = propagate
        ? safely(() => writeHeader(span.spanContext(), baggage ? propagation.getBaggage(active) : undefined))
        : undefined;
      if (!span.isRecording()) return header === undefined ? undefined : new UnrecordedPublish(header);
      span.setAttribute('messaging.client.id', this.name);
      return new RecordedPublish(span, header);
    } catch (error) {
      logFailure(error);
      return undefined;
    }
  }

  startProcess(meta: MessageMeta, header: string | undefined, bytes: number): MessageTrace | undefined {
    if (this.processing) this.endProcessing();
    const { baggage } = this.settings;
    if (header !== undefined && isUnsampled(header)) return new UnsampledMessage(header, baggage);
    try {
      const remote = header === undefined ? undefined : parseHeader(header, baggage);
      // The active context is never the parent, since a socket keeps that of the request which opened it.
      const parent = remote ? trace.setSpanContext(ROOT_CONTEXT, remote.parent) : ROOT_CONTEXT;
      const span = this.startSpan('process', meta.topic, parent, remote && [{ context: remote.parent }]);
      if (!span || span.spanContext().traceId === INVALID_TRACEID) return undefined;
      if (span.isRecording()) {
        this.processing = span;
        this.endAfterDispatch();
        span.setAttributes({ 'messaging.client.id': this.name, [SIZE_ATTRIBUTE]: bytes });
        if (meta.pattern !== undefined)
          span.setAttribute('messaging.destination.subscription.name', meta.pattern);
      }
      return new SpannedMessage(span, remote?.baggage);
    } catch (error) {
      logFailure(error);
      return undefined;
    }
  }

  close(): void {
    this.endProcessing();
    if (this.stopMetrics) safely(this.stopMetrics);
    namesInUse.delete(this.name);
  }

  /** The attributes that are given here are those on which a sampler may decide. */
  private startSpan(
    operation: 'publish' | 'process',
    topic: string,
    parent: Context,
    links?: Link[],
  ): Span | undefined {
    const attributes: Attributes = {
      'messaging.system': this.system,
      'messaging.operation.name': operation,
      'messaging.operation.type': operation === 'publish' ? 'send' : 'process',
      'messaging.destination.name': topic,
    };
    const template = this.templateOf(topic);
    if (template) attributes['messaging.destination.template'] = template;
    const kind = operation === 'publish' ? SpanKind.PRODUCER : SpanKind.CONSUMER;
    return this.tracer?.startSpan(
      template ? `${operation} ${template}` : operation,
      { kind, attributes, links },
      parent,
    );
  }

  private templateOf(topic: string): string | undefined {
    const { template } = this.settings;
    const result: unknown = template && safely(() => template(topic));
    return typeof result === 'string' ? result : undefined;
  }

  private endProcessing(): void {
    const span = this.processing;
    this.processing = undefined;
    safely(() => span?.end());
  }
}

function claimName(wanted: string): string {
  let name = wanted;
  for (let count = 2; namesInUse.has(name); count++) name = `${wanted}-${count}`;
  namesInUse.add(name);
  return name;
}
