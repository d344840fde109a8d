import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from '../schedule';
import type { ProcessJob } from './engine';
import type { ServerReport } from './server';
import { Service } from './service';

const POLL_MS = 20;

/** GraphQL servers, and the load balancer in front of them. */
export class Servers {
  readonly services: Service<ServerReport>[];
  /** The addresses of the servers that are up, by their indexes. */
  readonly #addresses = new Map<number, string>();

  /** `folder` holds the servers' script. */
  constructor(
    jobs: ProcessJob[],
    private readonly random: Random,
    folder = __dirname,
  ) {
    this.services = jobs.map((job, index) => {
      const onReport = ({ address }: ServerReport) => this.#addresses.set(index, address);
      return new Service<ServerReport>('server', job, onReport, folder);
    });
  }

  /** Resolves with the host and port of a server that is up. */
  readonly choose = async (): Promise<string> => {
    while (this.#addresses.size === 0) await sleep(POLL_MS, undefined, { ref: false });
    return this.random.pick([...this.#addresses.values()]);
  };

  async kill(index: number): Promise<void> {
    this.#addresses.delete(index);
    await this.services[index]!.kill();
  }

  /** Kills a server and starts another in its place. */
  async replace(index: number): Promise<void> {
    await this.kill(index);
    await this.services[index]!.start();
  }

  async stop(): Promise<void> {
    await Promise.all(this.services.map((_, index) => this.kill(index)));
  }
}
