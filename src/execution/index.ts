export { createSubscribe } from './create-subscribe';
export { type SharedExecutionPlugin, useSharedExecution } from './envelop';
export type { SharedExecutionOptions } from './options';
