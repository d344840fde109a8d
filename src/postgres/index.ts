export { createOutbox } from './create-outbox';
export type { Outbox, OutboxHealth, OutboxOptions, PostgresPool, Queryable } from './types';
