// What the servers and their clients agree on.

/** The kinds of topic. */
export const KINDS = ['plain', 'durable'] as const;
export type Kind = (typeof KINDS)[number];

/** How long Redis keeps history and cache entries. Short, so that their number levels off within the warm-up. */
export const TTL_MS = 5000;
/** How many rooms are being published to. Each second one opens and one falls silent for good. */
export const OPEN_ROOMS = 6;

/** The room that opened `age` seconds ago. */
export const room = (age: number): number => Math.floor(Date.now() / 1000) - age;

export const SCHEMA = `
  enum Kind { plain, durable }
  type Author { id: Int!, name: String! }
  type Post { id: ID!, sentAt: Float!, cursor: String, author: Author!, attachment: String! }
  type Query { ok: Boolean }
  type Mutation { post(kind: Kind!, room: Int!, authorId: Int!): Boolean }
  type Subscription { posted(kind: Kind!, room: Int!, after: String): Post! }
`;
