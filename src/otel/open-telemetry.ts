import { CREATE_TRACER, type Tracing } from '../core/tracing';
import { aBoolean, aFunction, anObject, aString, check, checkOptions } from '../util/check';
import { warnOfMisspeltKeys } from '../util/misspelt-keys';
import { OpenTelemetryTracer } from './tracer';

/** Options of `openTelemetry`. */
export interface OpenTelemetryOptions {
  /**
   * With `false`, bodies are sent untouched, and a message's consumer spans start traces of their own. Use it while
   * something that rejects an unknown property reads your topics. Default: `true`.
   */
  propagate?: boolean | undefined;
  /**
   * Sends the publisher's baggage with each message, and accepts the baggage that arrives. It is off by default,
   * because one user's baggage would reach the resolvers of every other, and be stored in a durable topic's history.
   */
  baggage?: boolean | undefined;
  /**
   * Gives a topic's name without its ids, such as `issue.{id}`, for the names of its spans. Without one, spans are
   * named only `publish` and `process`, because there may be a topic for each user.
   */
  template?: ((topic: string) => string | undefined) | undefined;
  /** Tells this engine's spans and metrics from another's. Default: `redis`, `mqtt` or `memory`. */
  name?: string | undefined;
}

const RULES = { propagate: aBoolean, baggage: aBoolean, template: aFunction, name: aString };
const OPTION_KEYS = Object.keys(RULES);

/**
 * Makes the value of an engine's `tracing` option. The engine then reports a span for each publish and for each
 * message that it receives, and its `stats()` as metrics, to OpenTelemetry's global providers.
 */
export function openTelemetry(options: OpenTelemetryOptions = {}): Tracing {
  check('The options', options, anObject);
  checkOptions(options, RULES);
  warnOfMisspeltKeys(options, OPTION_KEYS);
  const settings = {
    propagate: options.propagate ?? true,
    baggage: options.baggage ?? false,
    template: options.template ?? undefined,
    name: options.name ?? undefined,
  };
  return {
    [Symbol.toStringTag]: 'Tracing',
    [CREATE_TRACER]: (engine) => new OpenTelemetryTracer(engine, settings),
  };
}
