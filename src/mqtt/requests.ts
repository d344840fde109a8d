import type { IClientSubscribeOptions, MqttClient, Packet } from 'mqtt';
import { toError } from '../core/events';
import { listen } from '../core/listen';

/** The first code that is no granted QoS, but a refusal. */
export const REFUSED = 0x80;

/** The most bytes that a SUBSCRIBE with an identifier takes, apart from its filter. */
const FRAMING = 15;

/** SUBSCRIBE and UNSUBSCRIBE packets, each for one filter, and their answers. */
export class Requests {
  /** Unanswered packets of both kinds. */
  pending = 0;
  private readonly subacks = new Map<number, (code: number) => void>();
  readonly close: () => void;

  /** `onRoom` is called after each answer. */
  constructor(
    private readonly client: MqttClient,
    private readonly onRoom: () => void,
  ) {
    // The client's own callback comes only after the messages that follow the answer.
    this.close = listen(client, {
      packetreceive: (packet: Packet) => {
        if (packet.cmd === 'suback') this.subacks.get(packet.messageId!)?.(packet.granted[0] as number);
      },
    });
  }

  /** The client holds only publishes to the broker's packet size, past which the broker ends the connection. */
  fits(filter: string): boolean {
    const most = this.client.serverProperties?.maximumPacketSize;
    return !most || Buffer.byteLength(filter) + FRAMING <= most;
  }

  /** `done` gets the granted QoS or the code of a refusal, or else the reason why there is no answer. */
  subscribe(filter: string, options: IClientSubscribeOptions, done: (answer: number | Error) => void): void {
    const { client, subacks } = this;
    let packetId: number | undefined;
    let finished = false;
    const finish = (answer: number | Error): void => {
      if (finished) return;
      finished = true;
      subacks.delete(packetId!);
      this.pending--;
      done(answer);
      this.onRoom();
    };
    this.pending++;
    try {
      const before = client.getLastMessageId();
      client.subscribe(filter, options, (error, granted) =>
        finish(error ?? granted?.[0]?.qos ?? options.qos),
      );
      if (client.getLastMessageId() !== before) subacks.set((packetId = client.getLastMessageId()), finish);
    } catch (error) {
      finish(toError(error));
    }
  }

  unsubscribe(filter: string, done: (answered: boolean) => void): void {
    this.pending++;
    this.client.unsubscribe(filter, (_, packet) => {
      this.pending--;
      done(packet !== undefined);
      this.onRoom();
    });
  }
}
