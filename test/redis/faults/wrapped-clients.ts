import { CLIENTS, LIBRARIES, pairOf } from './rig';

function wrapped(client) {
  const { sendCommand } = client;
  client.sendCommand = (...args) => sendCommand.apply(client, args);
  return client;
}

/** The usual clients, and those whose `sendCommand` is wrapped, which the engine drives through public methods. */
export const ALL_CLIENTS: typeof CLIENTS = [
  ...CLIENTS,
  ...LIBRARIES.map(([name, Client]): (typeof CLIENTS)[number] => [
    `wrapped ${name} clients`,
    (options) => {
      const { publisher, subscriber } = pairOf(Client, options);
      return { publisher: wrapped(publisher), subscriber: wrapped(subscriber) };
    },
  ]),
];
