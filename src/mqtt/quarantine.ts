import { startTimeout, stopTimer, type Timer } from '../util/timers';
import type { Client } from './client';

/** A request is given up after it has been alone on this many connections that ended before its answer. */
export const MOST_STRIKES = 3;
/** A broker that never answers the request mustn't hold up the others for longer. */
const LONGEST_MS = 2000;

const byClient = new WeakMap<Client, Quarantine>();

/**
 * Some brokers answer a forbidden filter by disconnecting, and don't say which it was. To find out, a suspect is sent
 * while every engine on the client holds back its other requests.
 */
export class Quarantine {
  /** The suspect. While there is one, nothing else may be sent. */
  occupant: object | undefined;
  private readonly waiters = new Set<() => void>();
  private timer: Timer | undefined;

  static on(client: Client): Quarantine {
    if (!byClient.has(client)) byClient.set(client, new Quarantine());
    return byClient.get(client)!;
  }

  /** Calls `resume` whenever a suspect leaves. Returns a function that stops this. */
  watch(resume: () => void): () => void {
    this.waiters.add(resume);
    return () => this.waiters.delete(resume);
  }

  enter(suspect: object): void {
    this.occupant = suspect;
    this.timer = startTimeout(() => this.leave(suspect), LONGEST_MS).unref();
  }

  /** Returns whether the suspect was still the occupant. */
  leave(suspect: object): boolean {
    if (this.occupant !== suspect) return false;
    this.occupant = undefined;
    stopTimer(this.timer);
    for (const resume of this.waiters) resume();
    return true;
  }
}
