import { createServer } from 'node:http';
import { createApi } from './api.js';

const port = Number(process.env.PORT ?? 4000);
createServer(createApi())
  // The servers ask for the outbox every second, which would bury the other calls.
  .on('request', ({ method, url }) => url === '/outbox' || console.log(method, url))
  .listen(port, '127.0.0.1', () => console.log(`The back end listens on http://127.0.0.1:${port}`));
