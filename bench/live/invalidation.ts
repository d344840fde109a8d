import { EventEmitter, once } from 'node:events';
import { WebSocket } from 'ws';
import { until } from '../../devkit/until';
import type { Address, Contender } from '../harness/row';
import { cpuSecondsSince } from '../real/sockets';
import { ourLive } from './servers';

const SCHEMA = 'type Issue { id: ID!, version: Int! } type Query { issue(id: ID!): Issue! }';
const QUERY = 'query ($id: ID!) @live { issue(id: $id) { version } }';
const QUERIES_PER_SOCKET = 1000;
const JOIN_TIMEOUT_MS = 60_000;
/** A prime, so that the invalidations visit all queries, in no order that a cache favours. */
const STRIDE = 7919;

/**
 * The median time from `invalidate` until the one query that it touches has its new result at a client, in µs. Each
 * query is of another issue. The clients are in the server's process, and the queries stay for all samples.
 */
export function invalidationDelay(queries: number): Contender {
  let rig: ReturnType<typeof startQueries> | undefined;
  let issue = 0;
  return async ({ servers, duration }) => {
    const change = await (rig ??= startQueries(servers, queries));
    const delays: number[] = [];
    const before = process.cpuUsage();
    for (const end = performance.now() + duration; performance.now() < end;) {
      issue = (issue + STRIDE) % queries;
      delays.push(await change(issue));
    }
    const cpuEach = (cpuSecondsSince(before) * 1e6) / delays.length;
    const percentile = (share: number) => delays.sort((a, b) => a - b)[Math.floor(delays.length * share)]!;
    return { value: percentile(0.5), extras: { 'µs at p99': percentile(0.99), 'µs of CPU': cpuEach } };
  };
}

/** Resolves with a function that changes an issue, and gives the µs until its result came. */
async function startQueries(redis: Address, queries: number) {
  const versions = new Uint32Array(queries);
  const frames = new EventEmitter();
  let [executions, results] = [0, 0];
  const server = await ourLive(redis, SCHEMA, (schema) => {
    schema.getQueryType()!.getFields().issue!.resolve = (_, { id }: { id: string }) => {
      executions++;
      return { id, version: versions[Number(id)] };
    };
  });

  for (let first = 0; first < queries; first += QUERIES_PER_SOCKET) {
    const socket = new WebSocket(server.url, 'graphql-transport-ws');
    await once(socket, 'open');
    socket.send(JSON.stringify({ type: 'connection_init' }));
    await once(socket, 'message');
    socket.on('message', (data: Buffer) => {
      const { id, payload } = JSON.parse(String(data));
      if (payload?.data?.issue.version !== versions[Number(id)])
        throw new Error(`unexpected frame ${String(data)}`);
      results++;
      frames.emit('result', Number(id), performance.now());
    });
    for (let id = first; id < first + QUERIES_PER_SOCKET; id++)
      socket.send(
        JSON.stringify({ id: String(id), type: 'subscribe', payload: { query: QUERY, variables: { id } } }),
      );
    await until(() => results === first + QUERIES_PER_SOCKET, 'the first results', JOIN_TIMEOUT_MS);
  }

  return async (issue: number): Promise<number> => {
    versions[issue]!++;
    const [executionsBefore, start] = [executions, performance.now()];
    const [[id, at]] = await Promise.all([once(frames, 'result'), server.invalidate(`Issue:${issue}`)]);
    if (id !== issue) throw new Error(`the query of issue ${id} got a result in place of ${issue}`);
    if (executions - executionsBefore > 2) throw new Error('other queries were executed too');
    return (at - start) * 1000;
  };
}
