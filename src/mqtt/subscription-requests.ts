import type { IClientSubscribeOptions, Packet } from 'mqtt';
import { withoutContext } from '../util/async-context';
import type { MqttSession } from './session';

/** SUBACK codes from this one up are refusals. The lower ones are the granted QoS. */
export const FIRST_REFUSAL_CODE = 0x80;

/** The most bytes that a SUBSCRIBE with an identifier takes, apart from its filter. */
const SUBSCRIBE_OVERHEAD_BYTES = 15;

/** Sends SUBSCRIBE and UNSUBSCRIBE packets, each for one filter, and tracks their answers. */
export class SubscriptionRequests {
  /** For each unanswered packet, the function that fails it. */
  private readonly unanswered = new Set<() => void>();
  private readonly subacks = new Map<number, (code: number) => void>();

  /** `onAnswered` is called after each answer. */
  constructor(
    private readonly session: MqttSession,
    private readonly onAnswered: () => void,
  ) {
    // Watch for the SUBACK itself, because the client calls back only after it has emitted the messages that follow
    // it.
    session.listen({
      packetreceive: (packet: Packet) => {
        if (packet.cmd === 'suback') this.subacks.get(packet.messageId!)?.(packet.granted[0] as number);
      },
    });
  }

  /** The number of unanswered packets of both kinds. */
  get pending(): number {
    return this.unanswered.size;
  }

  /**
   * Whether a SUBSCRIBE for the filter fits the broker's maximum packet size. A larger one would make the broker
   * disconnect, and the client checks only the size of publishes.
   */
  fits(filter: string): boolean {
    const most = this.session.client.api.serverProperties?.maximumPacketSize;
    return !most || Buffer.byteLength(filter) + SUBSCRIBE_OVERHEAD_BYTES <= most;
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
      this.onAnswered();
    };
    this.unanswered.add(fail);
    packetId = this.session.client.subscribe(filter, options, finish);
    if (packetId !== undefined && this.unanswered.has(fail)) this.subacks.set(packetId, finish);
  }

  unsubscribe(filter: string, done: (answered: boolean) => void): void {
    const fail = (): void => finish(false);
    const finish = (answered: boolean): void => {
      if (!this.unanswered.delete(fail)) return;
      done(answered);
      this.onAnswered();
    };
    this.unanswered.add(fail);
    this.session.client.unsubscribe(filter, finish);
  }

  /** Fails every unanswered request when the connection ends, because not every client calls back then. */
  failAll(): void {
    for (const fail of this.unanswered) fail();
  }
}
