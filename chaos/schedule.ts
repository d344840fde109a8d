import { createHash } from 'node:crypto';

/** Something that goes wrong with Redis or the network. */
export interface Fault {
  name: string;
  /** How often it comes in a round. Quick faults come more often than failovers. */
  weight: number;
  /** No connection closes, so only a heartbeat can notice. */
  silent?: boolean;
  /** Redis may drop writes that it has confirmed. */
  lossy?: boolean;
  /** A replica becomes the primary. */
  promotes?: boolean;
  /** Two servers may act as the primary for a moment. */
  twoPrimaries?: boolean;
  /** Redis may refuse publishes and new subscriptions, as the docs say it does in this state. */
  refuses?: boolean;
  /** It touches no Redis server, so it can be in force together with a fault of one. */
  network?: boolean;
  /** The milliseconds that a client's own timeout adds to the recovery. */
  delaysRecovery?: number;
  /** Resolves as soon as Redis can serve again, with the step that makes it whole if one is left. */
  inject(random: Random): Promise<Repair | void>;
}

/** Brings back what a fault took, such as the failed primary. */
export type Repair = () => Promise<unknown>;

/** Choices that depend on the seed alone. */
export class Random {
  #draws = 0;

  constructor(readonly seed: string) {}

  /** An integer from `min` to `max`, both included. */
  between(min: number, max: number): number {
    const digest = createHash('sha256').update(`${this.seed}/${this.#draws++}`).digest();
    return min + (digest.readUInt32BE() % (max - min + 1));
  }

  /** Choices of their own, which don't depend on when they are drawn. */
  fork(name: number): Random {
    return new Random(`${this.seed}/fork/${name}`);
  }

  pick<T>(items: readonly T[]): T {
    return items[this.between(0, items.length - 1)]!;
  }

  shuffle<T>(items: readonly T[]): T[] {
    const rest = [...items];
    return items.map(() => rest.splice(this.between(0, rest.length - 1), 1)[0]!);
  }
}

/** `count` faults in shuffled rounds. The first round has each fault once, so that a short run meets them all. */
export function schedule(faults: Fault[], count: number, random: Random): Fault[] {
  const round = faults.flatMap((fault) => Array.from({ length: fault.weight }, () => fault));
  const chosen = random.shuffle(faults);
  while (chosen.length < count) chosen.push(...random.shuffle(round));
  return chosen.slice(0, count);
}

/** Splits faults into bursts of one to `largest`. A fault that comes alone can't hide behind another's gap event. */
export function inBursts(faults: Fault[], largest: number, random: Random): Fault[][] {
  const rest = [...faults];
  const bursts: Fault[][] = [];
  while (rest.length > 0) bursts.push(rest.splice(0, random.between(1, largest)));
  return bursts;
}
