// A stand-in for an application's database, which holds the messages and says who is a member of which room.
// It lives in the demo's main process, and the server processes reach it over their IPC channels.
import type { ChildProcess } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import type { Message } from './events';

const MAX_MESSAGES = 200;
const MAX_MEMBERSHIPS = 1_000;

type Draft = Omit<Message, 'id'>;

/** A stored message that has yet to be published, and the id to publish it with. */
type Announcement = { id: string; message: Message };

/** The data that both servers share. */
export interface Database {
  /**
   * Stores a message together with its announcement. If the author has used `key` before, it stores nothing and gives
   * that message. While the outbox is full, it stores nothing and gives `null`.
   */
  insert(draft: Draft, key: string): Promise<Message | null>;
  /** The oldest announcement in the outbox. */
  nextAnnouncement(): Promise<Announcement | undefined>;
  deleteAnnouncement(id: string): Promise<void>;
  /** The stored messages of a room, oldest first. */
  recent(room: string): Promise<Message[]>;
  /** Makes a user a member of a room, and one who was removed only with `readmit`. */
  addMember(room: string, user: string, readmit: boolean): Promise<'member' | 'removed' | 'full'>;
  deleteMember(room: string, user: string): Promise<void>;
  isMember(room: string, user: string): Promise<boolean>;
}

type Request = { requestId: number; method: keyof Database; args: unknown[] };
type Reply = { requestId: number; result: unknown };

/** Creates the database. It keeps only the latest messages. */
export function createDatabase(): Database {
  /** The messages, oldest first, by their author and key. In a database, that is a unique index. */
  const messages = new Map<string, Message>();
  const outbox = new Map<string, Announcement>();
  const memberships = new Map<string, 'member' | 'removed'>();
  const key = (...parts: string[]) => JSON.stringify(parts);
  let lastId = 0;
  return {
    // In a database, this is one transaction.
    async insert(draft, draftKey) {
      const messageKey = key(draft.room, draft.author, draftKey);
      if (messages.has(messageKey)) return messages.get(messageKey)!;
      if (outbox.size >= MAX_MESSAGES) return null;
      const message = { id: ++lastId, ...draft };
      if (messages.set(messageKey, message).size > MAX_MESSAGES)
        messages.delete(messages.keys().next().value!);
      // A message's own id won't do, because each run counts from 1, and Redis may remember the last run's.
      const id = randomUUID();
      outbox.set(id, { id, message });
      return message;
    },
    nextAnnouncement: async () => outbox.values().next().value,
    deleteAnnouncement: async (id) => void outbox.delete(id),
    recent: async (room) => [...messages.values()].filter((message) => message.room === room),
    async addMember(room, user, readmit) {
      const isAllowed = memberships.has(key(room, user)) ? readmit : memberships.size < MAX_MEMBERSHIPS;
      if (isAllowed) memberships.set(key(room, user), 'member');
      return memberships.get(key(room, user)) ?? 'full';
    },
    async deleteMember(room, user) {
      if (memberships.has(key(room, user))) memberships.set(key(room, user), 'removed');
    },
    isMember: async (room, user) => memberships.get(key(room, user)) === 'member',
  };
}

/** Answers the requests of a server process. */
export function shareDatabase(database: Database, child: ChildProcess): void {
  async function answer({ requestId, method, args }: Request) {
    const result: unknown = await Reflect.apply(database[method], database, args);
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
  const ask = <Result>(method: keyof Database, ...args: unknown[]) =>
    new Promise<Result>((resolve, reject) => {
      const requestId = ++lastRequestId;
      waiting.set(requestId, resolve);
      process.send!({ requestId, method, args } satisfies Request, (error: Error | null) => {
        if (!error) return;
        waiting.delete(requestId);
        reject(error);
      });
    });
  return {
    insert: (draft, key) => ask('insert', draft, key),
    nextAnnouncement: () => ask('nextAnnouncement'),
    deleteAnnouncement: (id) => ask('deleteAnnouncement', id),
    recent: (room) => ask('recent', room),
    addMember: (room, user, readmit) => ask('addMember', room, user, readmit),
    deleteMember: (room, user) => ask('deleteMember', room, user),
    isMember: (room, user) => ask('isMember', room, user),
  };
}
