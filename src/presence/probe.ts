import { randomBytes } from 'node:crypto';
import { type HealthProblem, PROBE_TTL_MS } from '../core/health';
import type { ScriptRunner } from '../core/script-runner';
import { namesFor } from './format';
import { WRITE } from './scripts';

/** Has a member join a room that nobody can watch, in a key that is beside the real one and expires in seconds. */
export function probePresence(scripts: ScriptRunner): Promise<HealthProblem[]> {
  const { key, topicPrefix } = namesFor(scripts);
  const session = randomBytes(9).toString('hex');
  const channelPrefix = `${scripts.prefix}${topicPrefix}health:`;
  const settings = [scripts.sharded ? 'SPUBLISH' : 'PUBLISH', channelPrefix, String(PROBE_TTL_MS)];
  // The session's first write sweeps and ends nothing, checks one room, and makes one change.
  const write = [session, '0', '1', 'never', '0', '1', '""', '0', '""', '""', '0', ''];
  return scripts.probe({ source: WRITE, key: `${key}:health:${session}`, args: [...settings, ...write] });
}
