import { misuse } from './check';

/** Who may see the same data. `undefined` shares with nobody. */
export type Scope = string | number | undefined;

/** @internal A scope as a key. Throws for any other value, since objects would all look alike. */
export function scopeKey(scope: unknown, name = 'The result of scope'): string | undefined {
  if (scope === undefined) return undefined;
  if (typeof scope === 'string') return `s${scope}`;
  // NaN comes from a missing id, which must not put strangers together.
  if (typeof scope === 'number' && !Number.isNaN(scope)) return `n${scope}`;
  throw misuse(name, 'a string, a number or undefined', scope);
}
