export type { Tracing } from '../core/tracing';
export { openTelemetry, type OpenTelemetryOptions } from './open-telemetry';
export { redactRedisCommand } from './redact-redis-command';
export { withMessageSpan } from './with-message-span';
