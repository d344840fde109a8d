import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { type Packet, parser } from 'mqtt-packet';
import type { Broker } from '../../devkit/mqtt-broker';

/**
 * A relay that counts the topic filters that a broker holds, by reading its SUBACK and UNSUBACK packets.
 * MQTT has no request for that number, and Mosquitto publishes it at most once a second.
 */
export async function startTap({ host, port }: Broker, protocolVersion: 4 | 5) {
  const held = new Map<Socket, Set<string>>();

  const server = createServer({ noDelay: true }, (client) => {
    const broker = connect({ host, port, noDelay: true });
    const filters = new Set<string>();
    const asked = new Map<number | undefined, string[]>();
    held.set(broker, filters);

    function note(packet: Packet) {
      const { messageId } = packet;
      if (packet.cmd === 'subscribe') {
        const topics = packet.subscriptions.map(({ topic }) => topic);
        asked.set(messageId, topics);
      } else if (packet.cmd === 'unsubscribe') {
        asked.set(messageId, packet.unsubscriptions);
      } else if (packet.cmd === 'suback' || packet.cmd === 'unsuback') {
        for (const [i, filter] of asked.get(messageId)!.entries()) {
          if (packet.cmd === 'unsuback') filters.delete(filter);
          else if ((packet.granted[i] as number) < 0x80) filters.add(filter);
        }
        asked.delete(messageId);
      }
    }

    for (const [from, to] of [
      [client, broker],
      [broker, client],
    ]) {
      const packets = parser({ protocolVersion }).on('packet', note);
      from.on('data', (chunk: Buffer) => packets.parse(chunk)).pipe(to);
      from.on('error', () => to.destroy());
    }
    // Sessions are clean, so their subscriptions end with the connection.
    broker.on('close', () => held.delete(broker));
  });
  await once(server.listen(0, host), 'listening');

  return {
    url: `mqtt://${host}:${(server.address() as AddressInfo).port}`,
    /** A filter that several connections hold counts once, as a Redis channel does. */
    subscribed: async () => new Set([...held.values()].flatMap((filters) => [...filters])).size,
    async stop() {
      for (const socket of held.keys()) socket.destroy(new Error('The tap has stopped'));
      await once(server.close(), 'close');
    },
  };
}
