/** @internal */ import './check-graphql-version';
export { createSubscribe } from './create-subscribe';
export { type SharedExecutionPlugin, useSharedExecution } from './envelop';
export { type GuardErrorsPlugin, useGuardErrors, withGuardErrors } from './guard-errors';
export type { SharedExecutionOptions } from './options';
