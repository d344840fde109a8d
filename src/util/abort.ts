/** An object that an `AbortSignal` can abort. */
export interface Abortable {
  abort(): void;
}

// Each signal gets one listener, however many targets share it. Node warns when a signal has more than ten listeners,
// and scans them all whenever one is added or removed.
const targetsBySignal = new WeakMap<AbortSignal, Set<Abortable>>();

function onAbort(this: AbortSignal): void {
  for (const target of targetsBySignal.get(this) ?? []) target.abort();
}

/** Aborts `target` when the signal fires. */
export function addAbortTarget(signal: AbortSignal, target: Abortable): void {
  let targets = targetsBySignal.get(signal);
  if (!targets) {
    targetsBySignal.set(signal, (targets = new Set()));
    signal.addEventListener('abort', onAbort);
  }
  targets.add(target);
}

/** Undoes `addAbortTarget`. */
export function removeAbortTarget(signal: AbortSignal, target: Abortable): void {
  const targets = targetsBySignal.get(signal);
  if (!targets?.delete(target) || targets.size > 0) return;
  targetsBySignal.delete(signal);
  signal.removeEventListener('abort', onAbort);
}
