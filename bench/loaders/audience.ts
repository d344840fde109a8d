import type { Engine } from '../engines';
import type { Load } from '../servers';
import { endAll, subscribed } from '../workloads/iterators';
import type { Message } from '../workloads/message';
import type { Authors, Subscriber } from './authors';
import type { User } from './database';

const TOPIC = 'loaders';
const SCHEMA = `
  type Query { ok: Boolean }
  type User { id: Int!, name: String!, email: String!, city: String!, role: String!, posts: Int! }
  type Message { seq: Int!, author: User! }
  type Subscription { messageAdded: Message! }
`;
const FIELDS = ['id', 'name', 'email', 'city', 'role'] as const;
/** Each of the ten pairs of fields, and `posts`, which shows whether the row is fresh. */
const SELECTIONS = FIELDS.flatMap((first, index) =>
  FIELDS.slice(index + 1).map((second) => [first, second, 'posts'] as const),
);

interface Result {
  data?: { messageAdded?: { seq: number; author: Partial<User> } } | null;
  errors?: unknown;
}

/** Subscribers in this process, who take the ten operations in turn. */
export interface Audience {
  /** Publishes, and resolves once each subscriber has had its result with this author. Rejects on any other. */
  send(message: Message, author: User): Promise<void>;
  leave(): Promise<unknown>;
}

/** Subscribes them all, each with a context and a parsed document of its own. */
export async function gather(engine: Engine, load: Load, authors: Authors, size: number): Promise<Audience> {
  const { buildSchema, assertObjectType, parse } = await import('graphql');
  const { subscribe } = await load();
  const schema = buildSchema(SCHEMA);
  const field = schema.getSubscriptionType()!.getFields().messageAdded!;
  field.subscribe = () => engine.iterate(TOPIC);
  field.resolve = (payload: Message) => payload;
  const { author: authorField } = assertObjectType(schema.getType('Message')).getFields();
  authorField!.resolve = (message: Message, _, context: Subscriber, info) =>
    authors.load(message.author.id, context, info);

  let expected: User;
  let behind = 0;
  let finish!: () => void;
  let fail!: (error: unknown) => void;

  async function read(results: AsyncIterable<Result>, selection: readonly (keyof User)[]): Promise<void> {
    let seq = 0;
    for await (const result of results) {
      const got = result.data?.messageAdded;
      if (
        result.errors ||
        got?.seq !== seq ||
        selection.some((name) => got.author[name] !== expected[name])
      ) {
        throw new Error(
          `expected result ${seq} by ${JSON.stringify(expected)}, got ${JSON.stringify(result)}`,
        );
      }
      seq++;
      if (--behind === 0) finish();
    }
  }

  const subscriptions: AsyncIterator<unknown>[] = [];
  for (let index = 0; index < size; index++) {
    const selection = SELECTIONS[index % SELECTIONS.length]!;
    const document = parse(`subscription { messageAdded { seq author { ${selection.join(' ')} } } }`);
    const results = await subscribe({ schema, document, contextValue: authors.newContext() });
    if (!(Symbol.asyncIterator in results)) throw new Error(JSON.stringify(results));
    subscriptions.push(results);
    read(results, selection).catch((error: unknown) => fail(error));
  }
  await subscribed(engine, TOPIC);

  return {
    send: (message, author) =>
      new Promise((resolve, reject) => {
        [finish, fail, behind, expected] = [resolve, reject, size, author];
        engine.publish(TOPIC, message)?.catch(reject);
      }),
    leave: () => endAll(subscriptions),
  };
}
