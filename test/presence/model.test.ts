// Members come and go on three processes while faults strike. After each fault, every watcher must agree with a plain
// list of the connections, and none may have reported a member gone whose connection lasted on a healthy server.
// PRESENCE_SEEDS=1,2,3 runs other seeds.
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { describe, expect, it } from 'vitest';
import { Random } from '../../chaos/schedule';
import { startSentinel } from '../../devkit/redis-sentinel';
import { startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { RedisPubSub } from '../../src';
import { createPresence } from '../../src/presence';
import { range } from '../support/messages';
import { idsOf } from './rig';

const SEEDS = (process.env.PRESENCE_SEEDS ?? '1').split(',').map(Number);
const TTL = 4000;
const ROOMS = ['a', 'b', 'c'];

interface Connection {
  key: number;
  room: string;
  id: string;
  server: ChildProcess;
}

async function startFleet(connection: object, seed: number, onTestFinished) {
  const random = new Random(`presence/${seed}`);
  const servers = range(3).map((index) => {
    const settings = { connection, ttl: TTL, rooms: ROOMS, clockOffset: (index - 1) * 3_600_000 };
    return fork(join(__dirname, 'model-server.ts'), [JSON.stringify(settings)], {
      execArgv: ['--require', 'tsx/cjs'],
    });
  });
  const observer = new RedisPubSub({ connection, onEvent() {} });
  onTestFinished(() => {
    for (const server of servers) server.kill('SIGKILL');
    return observer.close();
  });
  await Promise.all(servers.map((server) => once(server, 'message')));
  const presence = createPresence(observer);
  const running = new Set(servers);
  const connections = new Set<Connection>();
  /** The connections that have been on a running server since everything last agreed. */
  const steady = new Set<Connection>();
  let lastKey = 0;

  function add(server: ChildProcess, room: string, id: string) {
    const added = { key: ++lastKey, room, id };
    connections.add({ ...added, server });
    server.send({ type: 'join', ...added });
  }
  const live = () => [...connections].filter(({ server }) => running.has(server));
  const isResident = ({ id }: Connection) => id.startsWith('resident');
  for (const [index, server] of servers.entries())
    for (const room of ROOMS) add(server, room, `resident${index}`);

  async function churn() {
    for (let step = 0; step < 25; step++) {
      const visitors = live().filter((one) => !isResident(one));
      const leaving = visitors.length > 0 && random.between(1, 100) <= 45 && random.pick(visitors);
      if (leaving) {
        connections.delete(leaving);
        steady.delete(leaving);
        leaving.server.send({ type: 'leave', key: leaving.key });
      } else {
        add(random.pick([...running]), random.pick(ROOMS), `user${random.pick(range(6))}`);
      }
      await sleep(random.between(0, 10));
    }
  }

  /** Says what doesn't agree with the model yet. Throws if a steady member was reported gone. */
  async function disagreement() {
    const reports: any[] = [];
    for (const server of running) {
      server.send({ type: 'report' });
      reports.push((await once(server, 'message'))[0]);
    }
    const left = reports.flatMap((report) => report.left);
    expect([...steady].map(({ room, id }) => `${room} ${id}`).filter((name) => left.includes(name))).toEqual(
      [],
    );
    if (reports.some(({ joining }) => joining > 0)) return 'a join is unconfirmed';
    for (const room of ROOMS) {
      const here = live().filter((one) => one.room === room);
      const ids = [...new Set<string>(idsOf(here))].sort();
      const members = await presence.list(room);
      const isRight =
        (await presence.count(room)) === ids.length &&
        isDeepStrictEqual(idsOf(members), ids) &&
        members.every(({ id, data }) => here.some((one) => one.id === id && one.key === data)) &&
        reports.every(({ views }) => isDeepStrictEqual(views[room], { members, ids }));
      if (!isRight)
        return JSON.stringify({ room, ids, members, views: reports.map(({ views }) => views[room]) });
    }
    return undefined;
  }

  async function settle() {
    let problem: string | undefined;
    await until(async () => !(problem = await disagreement()), 'agreement', 4 * TTL).catch((error) => {
      throw new Error(`${error.message}\n${problem ?? ''}`, { cause: error });
    });
    for (const one of live()) steady.add(one);
  }

  function stop(signal: NodeJS.Signals) {
    const server = random.pick([...running]);
    running.delete(server);
    for (const one of steady) if (one.server === server) steady.delete(one);
    server.kill(signal);
    return server;
  }

  /** Runs a fault amid joins and leaves, and waits for agreement. */
  async function endure(fault: () => unknown) {
    await Promise.all([churn(), sleep(random.between(0, 100)).then(fault)]);
    await churn();
    await settle();
  }

  await endure(() => {});
  return {
    endure,
    kill: () => endure(() => stop('SIGKILL')),
    async pause() {
      let server!: ChildProcess;
      const [pausedAt, lastKeyBefore] = [performance.now(), lastKey];
      await endure(() => (server = stop('SIGSTOP')));
      await sleep(Math.max(0, pausedAt + TTL + 200 - performance.now()));
      // The paused server has yet to report who left meanwhile, and some of those have come back since.
      for (const one of steady) if (one.key > lastKeyBefore) steady.delete(one);
      await endure(() => running.add(server) && server.kill('SIGCONT'));
    },
  };
}

describe.each(SEEDS)('with seed %i', (seed) => {
  it.concurrent(
    'rooms stay right through cut connections, an empty restart and a pause',
    { timeout: 90_000 },
    async ({ onTestFinished }) => {
      const redis = await startRedis();
      onTestFinished(() => redis.stop());
      const fleet = await startFleet({ host: redis.host, port: redis.port }, seed, onTestFinished);
      await fleet.endure(() =>
        Promise.all(
          ['normal', 'pubsub'].map((type) => redis.call('CLIENT', 'KILL', 'TYPE', type).catch(() => {})),
        ),
      );
      await fleet.endure(() => redis.kill().then(redis.start));
      await fleet.pause();
    },
  );

  it.concurrent(
    'rooms stay right through a failover that loses writes, and a killed server',
    { timeout: 90_000 },
    async ({ onTestFinished }) => {
      const sentinel = await startSentinel({ downAfter: 30_000 });
      onTestFinished(() => sentinel.stop());
      const fleet = await startFleet(
        { sentinels: sentinel.sentinels, name: sentinel.name },
        seed,
        onTestFinished,
      );
      const [primary, replica] = sentinel.nodes;
      // The replica can't log in again, so it misses every write from here on.
      await replica!.call('CONFIG', 'SET', 'masterauth', 'wrong');
      await replica!.call('CONFIG', 'SET', 'masteruser', 'nobody');
      await fleet.endure(async () => {
        await primary!.call('CLIENT', 'KILL', 'TYPE', 'replica');
        await sentinel.watchers[0]!.call('SENTINEL', 'FAILOVER', sentinel.name);
        await until(async () => (await sentinel.primary()) === replica);
      });
      await fleet.kill();
    },
  );
});
