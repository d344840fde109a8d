// What the page's server says of this run of the demo.
const REPLAY = 'Drop one pane, write in the other, then restore it: it catches up by itself.';
const CARRIERS = {
  redis: {
    name: 'Redis',
    about: `Two server processes share one durable topic on Redis. ${REPLAY}`,
    noRestart: 'Unavailable: the Redis at REDIS_URL is not the demo’s to restart.',
  },
  mqtt: {
    name: 'Broker',
    about: 'Two server processes share an MQTT broker. Replay is unavailable, so a restored pane refetches.',
    noRestart: 'Unavailable: this demo runs on MQTT.',
  },
  memory: {
    name: 'MemoryPubSub',
    about: `No Redis was found, so both servers share a MemoryPubSub in one process. ${REPLAY}`,
    noRestart: 'Unavailable: this demo runs without Redis.',
  },
};

const config = await (await fetch('/config.json')).json();

export const { urls, canRestart, maxText } = config;
export const carrier = CARRIERS[config.carrier];
export const hasPresence = config.carrier !== 'mqtt';
