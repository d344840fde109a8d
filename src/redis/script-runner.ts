import type { Body } from '../core/delivery';
import type { HealthProblem } from '../core/health';
import type { ScriptRequest, ScriptRunner } from '../core/script-runner';
import { within } from '../util/promises';
import { CLOSE_TIMEOUT_MS } from './connection';
import type { Keyspace } from './driver';
import type { Prober } from './probes';
import { requesterWhile, type RequestRunner } from './requests';
import { Script } from './script';
import type { ChannelNaming } from './pool/pool';

/** Runs the scripts of the layers above the engine, on the publisher's connections. */
export class RedisScriptRunner implements ScriptRunner {
  readonly prefix: string;
  readonly sharded: boolean;
  readonly keyPrefix: string;
  readonly db: number;
  private readonly scripts = new Map<string, Script>();
  private readonly lastWork: Promise<unknown>[] = [];

  constructor(
    private readonly requests: RequestRunner,
    private readonly prober: Prober,
    naming: ChannelNaming,
    keyspace: Keyspace,
  ) {
    this.prefix = naming.prefix;
    this.sharded = naming.sharded;
    this.keyPrefix = keyspace.keyPrefix;
    this.db = keyspace.db;
  }

  run(request: ScriptRequest): Promise<unknown> {
    const { source, key, args, large, subject, heartbeat } = request;
    const requester = requesterWhile(() => request.isWanted());
    const command = (): [Script, Body[]] => this.scriptOf(source).call([key], args);
    return this.requests.run(requester, { key, large, subject, heartbeat, command });
  }

  probe({ source, key, args }: Pick<ScriptRequest, 'source' | 'key' | 'args'>): Promise<HealthProblem[]> {
    const command = (): [Script, Body[]] => this.scriptOf(source).call([key], args);
    return this.prober.attempt((trip) => trip.run({ key, command }));
  }

  keepOpenFor(work: Promise<unknown>): void {
    this.lastWork.push(work);
  }

  /** Waits for what was given to `keepOpenFor`. */
  async finish(): Promise<void> {
    if (this.lastWork.length > 0) await within(CLOSE_TIMEOUT_MS, Promise.allSettled(this.lastWork));
  }

  private scriptOf(source: string): Script {
    if (!this.scripts.has(source)) this.scripts.set(source, new Script(source));
    return this.scripts.get(source)!;
  }
}
