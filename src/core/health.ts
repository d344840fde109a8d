import { withoutContext } from '../util/async-context';
import { deferred, type Deferred, within } from '../util/promises';
import { now } from '../util/timers';
import { toError } from './events';

/** What is wrong. Later releases may add codes. */
export type HealthProblemCode =
  | 'CLOSED'
  | 'UNREACHABLE'
  | 'AUTH_FAILED'
  | 'ACL_DENIED'
  | 'OUT_OF_MEMORY'
  | 'READ_ONLY'
  | 'TOO_FEW_REPLICAS'
  | 'REDIS_TOO_OLD'
  | 'REFUSED'
  | 'OUTBOX_UNAVAILABLE'
  | 'OUTBOX_DELAYED';

/** One reason why an engine can't do its work. */
export interface HealthProblem {
  code: HealthProblemCode;
  /** Names the features, the cause and the cure. It may hold a server's address, but never a password. */
  message: string;
}

/** The result of `health`. */
export interface PubSubHealth {
  ok: boolean;
  problems: HealthProblem[];
}

/** @internal How long a round trip may take. */
export const PROBE_TIMEOUT_MS = 2000;
/** @internal How long Redis keeps what a probe has stored. */
export const PROBE_TTL_MS = 3000;
/** This leaves a probe that has timed out the time to say why. */
const DEADLINE_MS = PROBE_TIMEOUT_MS + 500;
const CACHE_MS = 1000;

/** @internal Tries one feature, without any effect on subscribers, `stats` or events. */
type Probe = () => Promise<HealthProblem[]>;

/** @internal Runs the probes of the features that an engine uses. */
export class HealthMonitor {
  /** Each probe, with the name by which messages call its feature. */
  private readonly probes = new Map<Probe, string>();
  private latest: { problems: Deferred<HealthProblem[]>; expiresAt: number } | undefined;
  private closed = false;

  /** Includes a feature in every later check. */
  watch(feature: string, probe: Probe): void {
    this.probes.set(probe, feature);
  }

  unwatch(probe: Probe): void {
    this.probes.delete(probe);
  }

  /** Callers share a check while it runs, and for a second after. Each gets its own copy of the result. */
  async check(): Promise<PubSubHealth> {
    if (!this.closed && (!this.latest || now() >= this.latest.expiresAt)) {
      const latest = (this.latest = { problems: deferred<HealthProblem[]>(), expiresAt: Infinity });
      void withoutContext(() => this.findProblems()).then((problems) => {
        latest.expiresAt = now() + CACHE_MS;
        latest.problems.resolve(problems);
      });
    }
    const found = await this.latest?.problems.promise;
    const problems: HealthProblem[] = this.closed
      ? [{ code: 'CLOSED', message: 'The engine is closed. Make a new one.' }]
      : found!.map((problem) => ({ ...problem }));
    return { ok: problems.length === 0, problems };
  }

  close(): void {
    this.closed = true;
    this.latest?.problems.resolve([]);
  }

  /** A problem that several features have is listed once. */
  private async findProblems(): Promise<HealthProblem[]> {
    const results = [...this.probes].map(async ([probe, feature]) => ({ feature, found: await run(probe) }));
    const merged = new Map<string, { code: HealthProblemCode; features: Set<string> }>();
    for (const { feature, found } of await Promise.all(results)) {
      for (const { code, message } of found) {
        if (!merged.has(message)) merged.set(message, { code, features: new Set() });
        merged.get(message)!.features.add(feature);
      }
    }
    return [...merged].map(([message, { code, features }]) => ({
      code,
      message: `${message} This affects ${[...features].join(', ')}.`,
    }));
  }
}

async function run(probe: Probe): Promise<HealthProblem[]> {
  let cause = 'No answer came in time';
  try {
    const problems = probe();
    if (await within(DEADLINE_MS, problems)) return await problems;
  } catch (error) {
    cause = toError(error).message;
  }
  return [{ code: 'UNREACHABLE', message: `${cause}. Check the server and the network.` }];
}
