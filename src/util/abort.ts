/** Something that a signal can end. */
export interface Abortable {
  abort(): void;
}

// One listener per signal, however many iterators share it: Node warns past ten, and scans them at each change.
const watchers = new WeakMap<AbortSignal, Set<Abortable>>();

function onAbort(this: AbortSignal): void {
  for (const target of watchers.get(this) ?? []) target.abort();
}

/** Aborts `target` when the signal fires. */
export function addAbortTarget(signal: AbortSignal, target: Abortable): void {
  let targets = watchers.get(signal);
  if (!targets) {
    watchers.set(signal, (targets = new Set()));
    signal.addEventListener('abort', onAbort);
  }
  targets.add(target);
}

/** Undoes `addAbortTarget`. */
export function removeAbortTarget(signal: AbortSignal, target: Abortable): void {
  const targets = watchers.get(signal);
  if (!targets?.delete(target) || targets.size > 0) return;
  watchers.delete(signal);
  signal.removeEventListener('abort', onAbort);
}
