import { findRedis } from '../../devkit/programs';

/** Finds the server once, so that a missing one fails the run with one message and a download is not repeated. */
export async function setup() {
  const source = await findRedis();
  if ('binary' in source) process.env.REDIS_SERVER_BIN = source.binary;
  // These variables may name a developer's real servers, so they are hidden from tests and their child processes.
  delete process.env.REDIS_URL;
  delete process.env.MQTT_URL;
}
