// Starts two GraphQL servers on one Redis, or one MQTT broker, and shows a mutation on one reaching a subscriber on the other.
// Then it serves a page with a chat pane for each.
import { setTimeout as sleep } from 'node:timers/promises';
import { inspect, parseArgs } from 'node:util';
import { type Defer, startFleet } from './fleet';
import { openPageServer } from './page-server';
import { roundTrip } from './round-trip';

const ROUND_TRIP_TIMEOUT_MS = 10_000;

const cleanUps: (() => unknown)[] = [];
const defer: Defer = (cleanUp) => cleanUps.push(cleanUp);
let exiting = false;

async function main() {
  const { values } = parseArgs({ options: { check: { type: 'boolean' }, mqtt: { type: 'boolean' } } });
  const page = await openPageServer(defer);
  const fleet = await startFleet(values.mqtt ? 'mqtt' : 'redis', page.port, defer);
  await page.show(fleet);
  await Promise.race([
    roundTrip(...fleet.urls, defer),
    sleep(ROUND_TRIP_TIMEOUT_MS).then(() => {
      const server = values.mqtt ? 'the broker' : 'Redis';
      throw new Error(`No message arrived within ${ROUND_TRIP_TIMEOUT_MS} ms. Can ${server} be reached?`);
    }),
  ]);
  if (values.check) await exit(0);
  else
    console.log(`\nOpen http://127.0.0.1:${page.port}/ to chat across both servers. Press Ctrl-C to stop.`);
}

async function exit(code: number) {
  if (exiting) return;
  exiting = true;
  // Last started, first stopped: clients, then servers, then Redis.
  while (cleanUps.length > 0) await Promise.allSettled([cleanUps.pop()!()]);
  process.exit(code);
}

for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => void exit(0));

main().catch((error: unknown) => {
  if (exiting) return;
  console.error(`The demo failed: ${error instanceof Error ? error.message : inspect(error, { depth: 0 })}`);
  return exit(1);
});
