import { misuse } from './check';

/** Names a group of callers that may see the same data. A caller whose scope is `undefined` shares with nobody. */
export type Scope = string | number | undefined;

/** @internal Turns a scope into a map key. It throws for any other value, since all objects would get the same key. */
export function scopeKey(scope: unknown): string | undefined {
  if (scope === undefined) return undefined;
  if (typeof scope === 'string') return `s${scope}`;
  // `NaN` usually comes from a missing id, and must not put unrelated callers into one scope.
  if (typeof scope === 'number' && !Number.isNaN(scope)) return `n${scope}`;
  throw misuse('The result of scope', 'a string, a number or undefined', scope);
}
