import { createHash } from 'node:crypto';
import type { Body } from '../core/delivery';

/** A Lua script. */
export class Script {
  readonly sha: string;

  constructor(readonly source: string) {
    this.sha = createHash('sha1').update(source).digest('hex');
  }
}

/**
 * One call of a script. It is sent by its digest first, and with its source if the server doesn't know the digest.
 * Other commands can overtake it in between, so a caller that needs an order keeps only one call in flight.
 */
export class ScriptCall {
  private sendSource = false;

  constructor(private readonly script: Script) {}

  command(keys: string[], args: Body[]): [string, Body[]] {
    const { source, sha } = this.script;
    return [
      this.sendSource ? 'eval' : 'evalsha',
      [this.sendSource ? source : sha, String(keys.length), ...keys, ...args],
    ];
  }

  /** Whether the call should be made again at once. */
  failed(error: Error): boolean {
    if (this.sendSource || !error.message.startsWith('NOSCRIPT')) return false;
    return (this.sendSource = true);
  }
}
