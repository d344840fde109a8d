import { createHash } from 'node:crypto';

/** Returns a short key that stands for a text of any length. UTF-16 keeps unpaired surrogates apart. */
export function hashOf(text: string): string {
  return createHash('sha256').update(text, 'utf16le').digest('base64');
}

const identities = new WeakMap<object, number>();
let lastIdentity = 0;

/** Returns a number that stands for an object in a key, without keeping the object alive. */
export function identityOf(value: object | null | undefined): number {
  if (!value) return 0;
  let identity = identities.get(value);
  if (identity === undefined) identities.set(value, (identity = ++lastIdentity));
  return identity;
}
