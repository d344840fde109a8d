import { INTERNALS } from '../../src/engine';

/** Replaces an engine's guards of sockets and queues with ones that admit at once, and that the test then drives. */
export function manualGuards(pubsub) {
  const guards: { isStopped: boolean; setHeld(isHeld: boolean): void }[] = [];
  pubsub[INTERNALS].createGuard = (_, target) => {
    const guard = { isStopped: false, setHeld: (isHeld) => target.setHeld(isHeld) };
    guards.push(guard);
    return {
      tags: [],
      start: () => (target.admit(), target.setHeld(false)),
      stop: () => (guard.isStopped = true),
    };
  };
  return guards;
}
