import { setTimeout as sleep } from 'node:timers/promises';
import type { Fault, Random } from '../schedule';
import { CLIENT_HEARTBEAT_MS } from './browser';
import type { Deployment } from './deployment';
import type { Cut, Link } from './link';

/** Enough frames and bytes to reach past the handshake, the confirmation and `initial`, and into a replay. */
const LATEST_FRAME = 10;
const LATEST_BYTE = 2000;
/** A quiet client has few frames, so a fault doesn't wait for all of its cuts. */
const CUTS_WAIT_MS = 400;
/** A connection is replaced after two heartbeats, and after four or eight if those before it fell silent too. */
const REPLACEMENT_MS = (2 + 4 + 8) * CLIENT_HEARTBEAT_MS;
const POLL_MS = 20;

/** The faults of publishers, servers and sockets. None touches Redis, so each can be in force with a fault of Redis. */
export function applicationFaults(deployment: Deployment): Fault[] {
  const { outboxes, servers, browsers, visitors } = deployment;

  return [
    fault('kill a publisher while it sends', 3, (random) =>
      random.pick(outboxes).replacePublisher('sending'),
    ),
    fault('kill a publisher before its outbox is marked', 3, (random) =>
      random.pick(outboxes).replacePublisher('confirmed'),
    ),
    fault('kill a GraphQL server', 5, (random) => servers.replace(random.between(0, 1))),
    fault('kill both GraphQL servers', 1, () => Promise.all([servers.replace(0), servers.replace(1)])),
    mayFallSilent(
      fault("cut the clients' connections at chosen frames and bytes", 10, (random) => cut(browsers, random)),
    ),
    mayFallSilent(
      fault("cut new subscriptions' connections at chosen frames and bytes", 6, async (random) => {
        const cutting = cut(visitors, random);
        for (const visitor of visitors) visitor.subscribe();
        await cutting;
      }),
    ),
    mayFallSilent(
      fault('the clients go offline, and their connections are cut as they catch up', 8, async (random) => {
        await Promise.all(browsers.map(({ link }) => link.goOffline(random.between(50, 600))));
        await cut(browsers, random);
      }),
    ),
    mayFallSilent(
      fault("the clients' packets are dropped in silence", 4, async (random) => {
        // A plain reader has no means to notice, and waits for the operating system to give the connection up.
        const readers = browsers.filter(({ client }) => client === 'Last-Event-ID');
        const others = browsers.filter((browser) => !readers.includes(browser));
        for (const { link } of others) link.cuts = [chooseCut(random, ['silence'])];
        await Promise.all(readers.map(({ link }) => link.goOffline(2 * CLIENT_HEARTBEAT_MS)));
      }),
    ),
  ];
}

/** Besides a silenced connection, graphql-sse may not notice a response that ends right after an event. */
const mayFallSilent = (fault: Fault): Fault => ({ ...fault, delaysRecovery: REPLACEMENT_MS });

/** Makes a fault that may be in force together with one of a Redis server. */
export function fault(name: string, weight: number, inject: (random: Random) => Promise<unknown>): Fault {
  return {
    name,
    weight,
    network: true,
    async inject(random) {
      await inject(random);
    },
  };
}

function chooseCut(random: Random, ways: Cut['how'][]): Cut {
  return {
    frames: random.between(0, LATEST_FRAME),
    bytes: random.between(0, LATEST_BYTE),
    how: random.pick(ways),
  };
}

/** Cuts one to three connections of each client in a row, each at a place of its own. */
export async function cut(
  browsers: { link: Link }[],
  random: Random,
  ways: Cut['how'][] = ['reset', 'end'],
): Promise<void> {
  for (const { link } of browsers)
    link.cuts = Array.from({ length: random.between(1, 3) }, () => chooseCut(random, ways));
  for (let waited = 0; waited < CUTS_WAIT_MS; waited += POLL_MS) {
    if (browsers.every(({ link }) => link.cuts.length === 0)) return;
    await sleep(POLL_MS);
  }
}
