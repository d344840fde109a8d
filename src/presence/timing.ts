/** The times that follow from `ttl`, in ms. A lease, a heartbeat and a merge together take less than `ttl`. */
export interface Timing {
  /** How long a session lives after its last write. */
  readonly lease: number;
  /** How often a server renews its lease, and looks for those that have run out. */
  readonly heartbeat: number;
  /** The least time between two results of one room. */
  readonly merge: number;
}

/** Divides a `ttl` into its parts. */
export function timingFor(ttl: number): Timing {
  return { lease: Math.floor(ttl * 0.75), heartbeat: ttl / 8, merge: Math.min(100, ttl / 16) };
}
