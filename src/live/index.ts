export { createLive, liveDirective, liveTypeDefs } from './create-live';
export type { Live, LiveOptions } from './create-live';
