// An engine's methods have one type parameter, `T`. With an event map it is the topic, and is inferred. Without
// one it is the payload, which graphql-redis-subscriptions lets callers name: `asyncIterator<Message>('added')`.

/** What `T` may be. */
export type Selector<Events> = unknown extends Events ? unknown : keyof Events & string;

/** The topic that `T` stands for. */
export type TopicOf<Events, T> = unknown extends Events ? string : T;

/** The payload that `T` stands for. */
export type PayloadOf<Events, T> = unknown extends Events ? T : Events[T & keyof Events];

/** Every payload in the map, which is what a pattern may bring. */
export type AnyPayload<Events> = Events[keyof Events];

/** What an iterator yields. With an event map, the type that the caller expects must not replace the payload's. */
export type Yielded<Events, R> = unknown extends Events ? R : NoInfer<R>;

/** Our options and keys of the caller's own. Without an event map, any value: it is for `triggerTransform`. */
export type OptionsOf<Events, Options> =
  | Options
  | (Options & Record<string, unknown>)
  | (unknown extends Events ? NonNullable<unknown> | null : never);

/** The options of a pattern subscription on an engine with an event map. */
export type PatternOptionsOf<Events, Options> = unknown extends Events
  ? never
  : OptionsOf<Events, Options & { pattern: true }>;
