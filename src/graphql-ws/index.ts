export type { Extra } from './extra';
export { type Server, type ServerStats, useServer } from './use-server';
