// A server ends an iterator by calling `return()`, perhaps through other people's wrappers, which pass on no reason. So
// it says here, for the length of that call, that it expects the client to come back.
import { processWide } from '../util/process-wide';

const state = processWide('interruption/1', () => ({ isInterrupting: false }));

/** Runs `end`, which ends the iterators of a client that will reconnect and subscribe again. */
export function interrupt(end: () => void): void {
  const before = state.isInterrupting;
  state.isInterrupting = true;
  try {
    end();
  } finally {
    state.isInterrupting = before;
  }
}

/** Whether the iterator that is ending at this moment belongs to such a client. */
export function isInterrupting(): boolean {
  return state.isInterrupting;
}
