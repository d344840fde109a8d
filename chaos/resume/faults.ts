import { setTimeout as sleep } from 'node:timers/promises';
import type { Fault, Random } from '../schedule';
import type { Browser } from './browser';
import type { Deployment } from './deployment';

/** Enough frames to reach past the handshake, the confirmation and `initial`, and into a replay. */
const LATEST_FRAME = 10;
/** A quiet client has few frames, so a fault doesn't wait for all of its cuts. */
const CUTS_WAIT_MS = 400;
const POLL_MS = 20;

/** The faults of publishers, servers and sockets. None touches Redis, so each can be in force with a fault of Redis. */
export function applicationFaults(deployment: Deployment): Fault[] {
  const { outboxes, browsers, visitors } = deployment;
  const fault = (name: string, weight: number, inject: (random: Random) => Promise<unknown>): Fault => ({
    name,
    weight,
    network: true,
    async inject(random) {
      await inject(random);
    },
  });

  return [
    fault('kill a publisher while it sends', 3, (random) =>
      random.pick(outboxes).replacePublisher('sending'),
    ),
    fault('kill a publisher before its outbox is marked', 3, (random) =>
      random.pick(outboxes).replacePublisher('confirmed'),
    ),
    fault('kill a GraphQL server', 5, (random) => deployment.replaceServer(random.between(0, 1))),
    fault('kill both GraphQL servers', 1, () =>
      Promise.all([deployment.replaceServer(0), deployment.replaceServer(1)]),
    ),
    fault("cut the clients' sockets at chosen frames", 10, (random) => cutAtFrames(browsers, random)),
    fault("cut new subscriptions' sockets at chosen frames", 6, async (random) => {
      const cutting = cutAtFrames(visitors, random);
      for (const visitor of visitors) visitor.subscribe();
      await cutting;
    }),
    fault('the clients go offline, and their sockets are cut as they catch up', 8, async (random) => {
      await Promise.all(browsers.map((browser) => browser.goOffline(random.between(50, 600))));
      await cutAtFrames(browsers, random);
    }),
  ];
}

/** Cuts one to three connections of each client in a row, each after its own number of frames. */
async function cutAtFrames(browsers: Browser[], random: Random): Promise<void> {
  for (const browser of browsers) {
    browser.cutsAfter = Array.from({ length: random.between(1, 3) }, () => random.between(0, LATEST_FRAME));
  }
  for (let waited = 0; waited < CUTS_WAIT_MS; waited += POLL_MS) {
    if (browsers.every(({ cutsAfter }) => cutsAfter.length === 0)) return;
    await sleep(POLL_MS);
  }
}
