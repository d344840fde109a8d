import type { IClientSubscribeOptions, Packet } from 'mqtt';
import { withoutContext } from '../util/async-context';
import type { Client } from './client';

/** The first code that is no granted QoS, but a refusal. */
export const REFUSED = 0x80;

/** The most bytes that a SUBSCRIBE with an identifier takes, apart from its filter. */
const FRAMING = 15;

/** SUBSCRIBE and UNSUBSCRIBE packets, each for one filter, and their answers. */
export class Requests {
  /** For each unanswered packet, the function that fails it. */
  private readonly unanswered = new Set<() => void>();
  private readonly subacks = new Map<number, (code: number) => void>();
  readonly close: () => void;

  /** `onRoom` is called after each answer. */
  constructor(
    private readonly client: Client,
    private readonly onRoom: () => void,
  ) {
    // The client's own callback comes only after the messages that follow the answer.
    this.close = client.listen({
      packetreceive: (packet: Packet) => {
        if (packet.cmd === 'suback') this.subacks.get(packet.messageId!)?.(packet.granted[0] as number);
      },
    });
  }

  /** The number of unanswered packets of both kinds. */
  get pending(): number {
    return this.unanswered.size;
  }

  /** The client holds only publishes to the broker's packet size, past which the broker ends the connection. */
  fits(filter: string): boolean {
    const most = this.client.api.serverProperties?.maximumPacketSize;
    return !most || Buffer.byteLength(filter) + FRAMING <= most;
  }

  /** `done` gets the granted QoS or the code of a refusal, or else the reason why there is no answer. */
  subscribe(filter: string, options: IClientSubscribeOptions, done: (answer: number | Error) => void): void {
    // A mock may answer before its `subscribe` has returned.
    let packetId: number | undefined = undefined;
    const fail = (): void => finish(new Error('The connection was lost'));
    const finish = (answer: number | Error): void => {
      if (!this.unanswered.delete(fail)) return;
      this.subacks.delete(packetId!);
      withoutContext(done, answer);
      this.onRoom();
    };
    this.unanswered.add(fail);
    packetId = this.client.subscribe(filter, options, finish);
    if (packetId !== undefined && this.unanswered.has(fail)) this.subacks.set(packetId, finish);
  }

  unsubscribe(filter: string, done: (answered: boolean) => void): void {
    const fail = (): void => finish(false);
    const finish = (answered: boolean): void => {
      if (!this.unanswered.delete(fail)) return;
      done(answered);
      this.onRoom();
    };
    this.unanswered.add(fail);
    this.client.unsubscribe(filter, finish);
  }

  /** The connection has ended. Not every client calls back then. */
  failAll(): void {
    for (const fail of this.unanswered) fail();
  }
}
