// The process of the clients: a fixed number of seats, each taken by one short visit after another.
import { setTimeout as sleep } from 'node:timers/promises';
import { createClient } from 'graphql-ws';
import { WebSocket } from 'ws';
import { Random } from '../schedule';
import { serve } from './child';
import { type Kind, KINDS, room } from './workload';

/** What the clients are started with. */
export interface ClientsJob {
  urls: string[];
  seed: string;
}

interface Posted {
  id: string;
  sentAt: number;
  cursor: string | null;
  author: { id: number; name: string };
}

interface Visit {
  server: number;
  kind: Kind;
  room: number;
  ms: number;
  leave: 'close' | 'terminate';
  stalls?: boolean;
  after?: string;
  onPost?(post: Posted): void;
}

const SEATS = 40;
const STALLED_SUBSCRIPTIONS = 8;
const MAX_PROBLEMS = 10;
/** What the documentation promises a subscriber that falls behind or comes back too late. */
const EXPECTED_CODES = new Set<unknown>(['HISTORY_LOST', 'QUEUE_OVERFLOW']);

const { urls, seed } = JSON.parse(process.argv[2]!) as ClientsJob;
const totals = { sockets: 0, results: 0, resumed: 0, ended: 0 };
/** By server and kind of topic, when the newest post that came through was sent. */
const newest = urls.map(() => ({ plain: 0, durable: 0 }));
const problems = new Set<string>();
let seats: Promise<void>[] = [];
let stopping = false;

function complain(problem: string): void {
  if (problems.size < MAX_PROBLEMS) problems.add(problem);
}

function onErrors(errors: unknown): void {
  if (Array.isArray(errors) && EXPECTED_CODES.has(errors[0]?.extensions?.code)) totals.ended++;
  else {
    const { code, reason, message } = errors as { code?: number; reason?: string; message?: string };
    complain(
      `A subscription failed: ${JSON.stringify(Array.isArray(errors) ? errors : { code, reason, message })}`,
    );
  }
}

async function visit(plan: Visit, random: Random): Promise<void> {
  const { server, kind, after, stalls } = plan;
  let left = false;
  let connected!: (socket?: WebSocket) => void;
  const connecting = new Promise<WebSocket | undefined>((resolve) => (connected = resolve));
  const client = createClient({
    url: urls[server]!,
    webSocketImpl: WebSocket,
    retryAttempts: 0,
    // Scopes come and go with the rooms.
    connectionParams: { tenant: `${plan.room}/${random.between(0, 1)}` },
    on: { connected: (socket) => connected(socket as WebSocket), closed: () => connected() },
  });
  // So do operations.
  const query = `subscription Room${plan.room}($kind: Kind!, $room: Int!, $after: String) {
    posted(kind: $kind, room: $room, after: $after) { id sentAt cursor author { id name } ${stalls ? 'attachment' : ''} }
  }`;
  const unsubscribes = Array.from({ length: stalls ? STALLED_SUBSCRIPTIONS : 1 }, () =>
    client.subscribe<{ posted: Posted }>(
      { query, variables: { kind, room: plan.room, after } },
      {
        next({ data, errors }) {
          if (left) return;
          if (errors || !data) return onErrors(errors ?? []);
          const { posted } = data;
          if (posted.author.name !== `author ${posted.author.id}`) complain('A post had the wrong author');
          totals.results++;
          newest[server]![kind] = Math.max(newest[server]![kind], posted.sentAt);
          plan.onPost?.(posted);
        },
        error(errors) {
          if (!left) onErrors(errors);
        },
        complete() {},
      },
    ),
  );

  const socket = await connecting;
  totals.sockets++;
  if (stalls) socket?.pause();
  await sleep(plan.ms);
  left = true;
  if (plan.leave === 'terminate') socket?.terminate();
  for (const unsubscribe of unsubscribes) unsubscribe();
  // It rejects if the connection has failed, which the sink has reported.
  await Promise.resolve(client.dispose()).catch(() => {});
}

/** Reads one durable topic in three visits, on the servers in turn, each after the last one's cursor. */
async function resume(plan: Visit, random: Random): Promise<void> {
  const seen = new Set<string>();
  let after: string | undefined;
  for (let turn = 0; turn < 3; turn++) {
    const resuming = after !== undefined;
    const onPost = ({ id, cursor }: Posted): void => {
      if (seen.has(id)) complain('A client that resumed got a post twice');
      if (resuming) totals.resumed++;
      seen.add(id);
      after = cursor ?? after;
    };
    const server = (plan.server + turn) % urls.length;
    await visit({ ...plan, server, kind: 'durable', ms: plan.ms / 3, after, onPost }, random);
    await sleep(random.between(50, 400));
  }
}

async function sit(seat: number): Promise<void> {
  const random = new Random(`${seed}/${seat}`);
  // oxlint-disable-next-line no-unmodified-loop-condition -- the `stop` command sets it.
  while (!stopping) {
    const plan: Visit = {
      server: seat % urls.length,
      kind: random.pick(KINDS),
      room: room(random.between(0, 1)),
      ms: random.between(500, 3500),
      leave: random.pick(['close', 'terminate'] as const),
    };
    if (seat < urls.length) await visit({ ...plan, ms: 4000, stalls: true, leave: 'terminate' }, random);
    else if (random.between(1, 4) === 1) await resume(plan, random);
    // In the middle of subscribing: before, in or just after the resolver.
    else if (random.between(1, 3) === 1) await visit({ ...plan, ms: random.between(0, 10) }, random);
    else await visit(plan, random);
  }
}

const commands = {
  start: (): void => void (seats = Array.from({ length: SEATS }, (_, seat) => sit(seat))),
  async stop(): Promise<void> {
    stopping = true;
    await Promise.all(seats);
  },
  report: () => ({
    ...totals,
    problems: [...problems],
    /** Every server has delivered, on both kinds of topic, a post that was sent at this time or later. */
    flowedAt: Math.min(...newest.flatMap((times) => Object.values(times))),
  }),
};

export type ClientsCommands = typeof commands;

serve(commands);
