export { createPresence } from './create-presence';
export type { Presence, PresenceMember, PresenceOptions, PresenceResult, WatchOptions } from './types';
