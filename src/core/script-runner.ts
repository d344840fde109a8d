import type { HealthProblem } from './health';

/** One call of a Lua script that uses one key, and that is safe to repeat. */
export interface ScriptRequest {
  /** The script's text. It must be a constant, because its digest is remembered. */
  readonly source: string;
  /** The whole name, with every prefix. */
  readonly key: string;
  readonly args: string[];
  /** Whether the reply can be large, so that few may be awaited at once. */
  readonly large: boolean;
  /** What an error says that Redis has refused. */
  readonly subject: string;
  /** A shorter heartbeat than the engine's, in ms, which applies to the connection while the reply is awaited. */
  readonly heartbeat?: number | undefined;
  /** This is asked before each attempt. Once it gives false, the call rejects. */
  isWanted(): boolean;
}

/** Runs scripts on an engine's Redis, whatever its client and topology. */
export interface ScriptRunner {
  /** The engine's options of these names. */
  readonly prefix: string;
  readonly sharded: boolean;
  /** The client's options of these names. */
  readonly keyPrefix: string;
  readonly db: number;
  /** Resolves the reply, whose strings may be Buffers. It retries after faults, and rejects with a `PubSubError`. */
  run(request: ScriptRequest): Promise<unknown>;
  /** Runs a script for `health`, within its deadline, and says why if it fails. */
  probe(request: Pick<ScriptRequest, 'source' | 'key' | 'args'>): Promise<HealthProblem[]>;
  /** Keeps a closing engine connected until `work` has settled, for a bounded time. */
  keepOpenFor(work: Promise<unknown>): void;
}
