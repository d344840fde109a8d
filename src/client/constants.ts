// Bundlers inline the constants of a file that imports nothing, which keeps this entry within its 3 KB.

export const DEFAULT_HEARTBEAT_MS = 15_000;
/** The longest delay that a timer takes. */
export const MAX_HEARTBEAT_MS = 2 ** 31 - 1;
/** What stands between the segments of a cursor, which a patch replaces one by one. */
export const SEPARATOR = '~';
/** How long a server may say nothing of a subscription before it is suspected of not supporting resuming. */
export const PROBE_MS = 1000;
