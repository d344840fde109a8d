// Writes and reads the header of a message: the W3C fields `traceparent`, `tracestate` and `baggage`, as a query
// string. The format is stored in histories, so it doesn't depend on which propagator a server has registered.
import * as api from '@opentelemetry/api';
import { type Baggage, propagation, ROOT_CONTEXT, type SpanContext, trace } from '@opentelemetry/api';
import { MAX_HEADER_LENGTH } from '../core/trace-header';

const TRACEPARENT = /^traceparent=00-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})(?:&|$)/;
/** Where the last digit of the flags is. Its lowest bit says whether the trace is sampled. */
const FLAGS_END = 'traceparent=00-'.length + 32 + 1 + 16 + 2;

/** What a header says. */
export interface RemoteContext {
  readonly parent: SpanContext;
  readonly baggage: Baggage | undefined;
}

/** The header for a span, unless it has no ids, as without an SDK. A field that doesn't fit is left out. */
export function writeHeader(span: SpanContext, baggage: Baggage | undefined): string | undefined {
  const { traceId, spanId, traceFlags, traceState } = span;
  if (traceId === api.INVALID_TRACEID) return undefined;
  let header = `traceparent=00-${traceId}-${spanId}-0${(traceFlags & 0xf).toString(16)}`;
  if (traceState) header = withField(header, 'tracestate', traceState.serialize());
  if (baggage) {
    const carrier: { baggage?: string } = {};
    propagation.inject(propagation.setBaggage(ROOT_CONTEXT, baggage), carrier);
    header = withField(header, 'baggage', carrier.baggage);
  }
  return header;
}

/** Whether a header says that its trace isn't sampled. It checks no more than that, to be quick. */
export function isUnsampled(header: string): boolean {
  return (
    header.length > FLAGS_END && header[FLAGS_END - 2] === '-' && '02468ace'.includes(header[FLAGS_END]!)
  );
}

/** Reads a header, which anyone who can publish may have written. It gives `undefined` for an invalid one. */
export function parseHeader(header: string, acceptsBaggage: boolean): RemoteContext | undefined {
  const [matched, traceId = '', spanId = '', flags = ''] = TRACEPARENT.exec(header) ?? [];
  const parent: SpanContext = { traceId, spanId, traceFlags: parseInt(flags, 16), isRemote: true };
  if (!matched || !trace.isSpanContextValid(parent)) return undefined;
  if (matched.length === header.length) return { parent, baggage: undefined };
  const fields = new URLSearchParams(header);
  const state = fields.get('tracestate');
  // Version 1.0 of the API has no `createTraceState`.
  if (state) parent.traceState = api.createTraceState?.(state);
  const baggage = acceptsBaggage && fields.get('baggage');
  return {
    parent,
    baggage: baggage ? propagation.getBaggage(propagation.extract(ROOT_CONTEXT, { baggage })) : undefined,
  };
}

function withField(header: string, name: string, value: string | undefined): string {
  const longer = value ? `${header}&${name}=${encodeURIComponent(value.toWellFormed())}` : header;
  return longer.length <= MAX_HEADER_LENGTH ? longer : header;
}
