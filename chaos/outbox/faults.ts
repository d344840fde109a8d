import { setTimeout as sleep } from 'node:timers/promises';
import type { Relay } from '../../devkit/relay';
import { cut, fault } from '../resume/faults';
import type { Fault, Random } from '../schedule';
import type { Topology } from '../topologies/topology';
import type { Database } from './database';
import type { Deployment } from './deployment';

/** How long a fault waits for a commit to aim at. There is none while PostgreSQL is down. */
const AIM_MS = 500;

/** The faults of PostgreSQL, the relays, the servers and the clients, for a topology with one Redis. */
export function outboxFaults(deployment: Deployment, database: Database, topology: Topology): Fault[] {
  const { writers, relay, servers } = deployment;
  const toRedis = Object.values(topology.network.relays).flat();
  /** Such a fault can be in force together with any other here, but not with one of Redis. */
  const ofServer = (base: Fault): Fault => ({ ...base, network: false });
  const atCommit = () => Promise.race([writers.nextCommit(), sleep(AIM_MS)]);

  async function crash(server: { kill(): Promise<void>; start(): Promise<void> }, random: Random) {
    await server.kill();
    await sleep(random.between(0, 200));
    await server.start();
  }

  async function loseReplies(routes: Relay[], during: () => Promise<unknown>): Promise<void> {
    for (const route of routes) route.dropReplies();
    await during();
    for (const route of routes) {
      route.heal();
      route.cut();
    }
  }

  return [
    ofServer(fault('kill PostgreSQL', 8, (random) => atCommit().then(() => crash(database.server, random)))),
    ofServer(
      fault('kill PostgreSQL and Redis', 3, (random) =>
        Promise.all([crash(database.server, random), crash(topology.servers[0]!, random)]),
      ),
    ),
    fault("cut the applications' connections to PostgreSQL", 6, async (random) => {
      await atCommit().then(() => sleep(random.between(0, 10)));
      database.applications.cut();
    }),
    fault("PostgreSQL's replies to the applications are lost", 4, (random) =>
      loseReplies([database.applications], () => sleep(random.between(50, 300))),
    ),
    fault('the reply to a commit is lost', 6, async (random) => {
      await atCommit();
      await loseReplies([database.writers], () => sleep(random.between(0, 30)));
    }),
    fault('kill the relay', 6, (random) => atCommit().then(() => crash(relay, random))),
    // What they have published is then in Redis, and still in the outbox.
    fault("kill both relays while Redis's replies are lost", 4, async (random) => {
      await loseReplies(toRedis, async () => {
        await sleep(random.between(50, 300));
        await Promise.all([relay.kill(), servers.kill(0)]);
      });
      await Promise.all([relay.start(), servers.replace(0)]);
    }),
    // The other relay takes over the batch, which the first is still trying to send.
    fault("a relay loses Redis's replies, and then its connection to PostgreSQL", 4, (random) =>
      loseReplies([random.pick(toRedis)], async () => {
        await sleep(random.between(50, 150));
        database.applications.cut();
        await sleep(random.between(200, 700));
      }),
    ),
    fault('kill a GraphQL server', 6, (random) => servers.replace(random.between(0, 1))),
    // A stock client takes a response that ends as if it were whole for the end of its query, so these are resets.
    fault("cut the clients' connections at chosen frames and bytes", 8, (random) =>
      cut(deployment.clients, random, ['reset']),
    ),
    fault('the clients go offline', 4, (random) =>
      Promise.all(deployment.clients.map(({ link }) => link.goOffline(random.between(50, 400)))),
    ),
  ];
}
