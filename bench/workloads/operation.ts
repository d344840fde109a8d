import type { GraphQLSchema } from 'graphql';
import { message, type Message } from './message';

const SCHEMA = `
  type Query { ok: Boolean }
  type Author { id: Int!, name: String! }
  type Message { seq: Int!, room: String!, author: Author!, text: String!, sentAt: String! }
  type Subscription { messageAdded: Message! }
`;
const { room, author, text, sentAt } = message(0);

/** Selects the six values of a message. */
export const OPERATION = 'subscription { messageAdded { seq room author { id name } text sentAt } }';

/** A result of `OPERATION`, if all went well. */
export interface Result {
  data?: { messageAdded?: Message } | null;
  errors?: unknown;
}

/** A schema whose one subscription field gives the messages of `source`. */
export async function messageSchema(source: () => AsyncIterable<Message>): Promise<GraphQLSchema> {
  const { buildSchema } = await import('graphql');
  const schema = buildSchema(SCHEMA);
  const field = schema.getSubscriptionType()!.getFields().messageAdded!;
  field.subscribe = source;
  field.resolve = (payload: Message) => payload;
  return schema;
}

/** Throws unless this result has no errors, and all six values of the expected message. */
export function checkResult(result: Result | undefined, seq: number): void {
  const got = result?.data?.messageAdded;
  const right =
    got?.seq === seq &&
    got.room === room &&
    got.author.id === author.id &&
    got.author.name === author.name &&
    got.text === text &&
    got.sentAt === sentAt;
  if (!right || result?.errors) throw new Error(`expected result ${seq}, got ${JSON.stringify(result)}`);
}
