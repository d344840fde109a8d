// A stand-in for an application's database, from which the page refetches when messages can't be replayed.
// It is a list in the demo's main process, and the server processes reach it over their IPC channels.
import type { ChildProcess } from 'node:child_process';
import type { Message } from './events';

const MAX_MESSAGES = 200;

type Draft = Omit<Message, 'id'>;

/** The messages that both servers share. */
export interface Database {
  /** Stores a message, and gives it its id. */
  insert(draft: Draft): Promise<Message>;
  /** The stored messages of a room, oldest first. */
  recent(room: string): Promise<Message[]>;
}

type Call = { method: 'insert'; argument: Draft } | { method: 'recent'; argument: string };
type Request = Call & { requestId: number };
type Reply = { requestId: number; result: unknown };

/** Creates the database. It keeps only the latest messages. */
export function createDatabase(): Database {
  const messages: Message[] = [];
  let lastId = 0;
  return {
    async insert(draft) {
      const message = { id: ++lastId, ...draft };
      if (messages.push(message) > MAX_MESSAGES) messages.shift();
      return message;
    },
    recent: async (room) => messages.filter((message) => message.room === room),
  };
}

/** Answers the requests of a server process. */
export function shareDatabase(database: Database, child: ChildProcess): void {
  async function answer({ requestId, method, argument }: Request) {
    const result = await (method === 'insert' ? database.insert(argument) : database.recent(argument));
    // Sending fails only if the server has ended, and then nobody waits for the reply.
    child.send({ requestId, result } satisfies Reply, () => {});
  }
  child.on('message', (message: Request | string) => {
    // A server also sends its address, which is a string.
    if (typeof message !== 'string') void answer(message);
  });
}

/** Gives a server process the database of the process that forked it. */
export function connectToDatabase(): Database {
  const waiting = new Map<number, (result: never) => void>();
  let lastRequestId = 0;
  process.on('message', ({ requestId, result }: Reply) => {
    waiting.get(requestId)?.(result as never);
    waiting.delete(requestId);
  });
  const ask = <Result>(call: Call) =>
    new Promise<Result>((resolve, reject) => {
      const requestId = ++lastRequestId;
      waiting.set(requestId, resolve);
      process.send!({ requestId, ...call } satisfies Request, (error: Error | null) => {
        if (!error) return;
        waiting.delete(requestId);
        reject(error);
      });
    });
  return {
    insert: (draft) => ask({ method: 'insert', argument: draft }),
    recent: (room) => ask({ method: 'recent', argument: room }),
  };
}
