import { findRedis } from '../../devkit/programs';

/** Finds the server once, so that a missing one fails the run with one message and a download is not repeated. */
export async function setup() {
  const source = await findRedis();
  if ('binary' in source) process.env.REDIS_SERVER_BIN = source.binary;
  // They may name servers that matter. Neither tests nor the programs that they start get to see them.
  delete process.env.REDIS_URL;
  delete process.env.MQTT_URL;
}
