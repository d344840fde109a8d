/** @internal */ import '../execution/check-graphql-version';
export type { Extra } from './extra';
export type { DrainOptions } from './options';
export { type Server, type ServerStats, useServer } from './use-server';
