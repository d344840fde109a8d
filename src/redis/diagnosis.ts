import { type HealthProblem, type HealthProblemCode, PROBE_TIMEOUT_MS } from '../core/health';
import { PubSubError } from '../errors';
import { isAuthFailure, isReplyError } from './errors';

/** Redis's words for each cause, in every version, and ours for it with its cure. The first that matches applies. */
const CAUSES: [pattern: RegExp, code: HealthProblemCode, text: string][] = [
  [
    /\bOOM\b/,
    'OUT_OF_MEMORY',
    'has reached maxmemory. Raise it, or keep less with durable.maxLength and durable.ttl',
  ],
  [
    /\bREADONLY\b|is a replica/,
    'READ_ONLY',
    'is a read-only replica. Connect to the primary, or finish the failover',
  ],
  [
    /\bNOREPLICAS\b|replicas have confirmed/,
    'TOO_FEW_REPLICAS',
    'has too few replicas in sync. Restore them, or lower durable.replicas or min-replicas-to-write',
  ],
  [/^OUTDATED/, 'REDIS_TOO_OLD', 'is older than version 6.2. Upgrade it'],
  [
    /unknown command .s(publish|(un)?subscribe)|Unknown Redis command called from Lua/i,
    'REDIS_TOO_OLD',
    'lacks a command. Upgrade it: sharded needs version 7',
  ],
];

/** Says why a round trip has failed, from its last error if it had one. `address` names a master of a Cluster. */
export function diagnoseFailure(failure: Error | undefined, address?: string): HealthProblem {
  const problem = (code: HealthProblemCode, text: string): HealthProblem => ({
    code,
    message: `Redis ${address === undefined ? '' : `at ${address} `}${text}.`,
  });
  if (failure instanceof PubSubError && failure.code === 'CLOSED')
    return { code: 'CLOSED', message: `${failure.message}. Make a new client and engine.` };
  let error = failure;
  while (error?.cause instanceof Error) error = error.cause;
  if (error && isAuthFailure(error))
    return problem('AUTH_FAILED', 'refuses the user name or password. Correct them, or enable the user');
  const words = error?.message.replace(/ script: \w+, on @user_script.*|\.$/, '');
  if (words && /NOPERM|ACL failure|can't (run this|access|publish)/.test(words)) {
    // A wrong prefix looks like a missing rule, and must not be cured by a wider ACL.
    const cure = /channel|key/i.test(words) ? 'Check the prefix. If it is right, add' : 'Add';
    return problem(
      'ACL_DENIED',
      `answers "${words}". ${cure} the missing rule to the user's ACL; ACL LOG names it`,
    );
  }
  const known = CAUSES.find(([pattern]) => pattern.test(words ?? ''));
  if (known) return problem(known[1], known[2]);
  if (error && isReplyError(error))
    return problem('REFUSED', `answers "${words}". See its log for the cause`);
  return problem(
    'UNREACHABLE',
    `has not completed a round trip in ${PROBE_TIMEOUT_MS} ms${words ? ` (${words})` : ''}. ` +
      'Check that it runs as a primary, and check the address, TLS and the network',
  );
}
