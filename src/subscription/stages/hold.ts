import type { Stage, Upstream } from './stage';

/**
 * Lets nothing through. A pipeline has it before its guard has admitted the subscriber and while that is in doubt, so
 * that a guard costs a message nothing at other times.
 */
export class HoldStage implements Stage {
  upstream!: Upstream;

  take(): undefined {
    return undefined;
  }
}
