// The two ways to put results in a response. JSON has no raw line break, so no payload can end an event or a part.

/** The text of a response. */
export interface Format {
  readonly contentType: string;
  /** What the body begins with. */
  readonly opening: string;
  readonly beforeResult: string;
  readonly afterResult: string;
  /** A message that clients ignore. */
  readonly heartbeat: string;
  /** What makes a client pass on the messages before it, although a long one follows. */
  readonly padding: string;
  /** What follows the last result of an operation that has ended. */
  readonly complete: string;
  /** The end of a response whose client should come back. */
  interruption(error: { message: string; extensions: { code: string } }): string;
}

/** The `id` after which an `EventSource` must not come back, as it otherwise does after any response. */
export const ENDED_ID = 'ended';

/** The distinct-connections mode of graphql-sse. */
export const EVENT_STREAM: Format = {
  contentType: 'text/event-stream; charset=utf-8',
  opening: ':\n\n',
  beforeResult: 'event: next\ndata: ',
  afterResult: '\n\n',
  heartbeat: ':\n\n',
  // The parser of graphql-sse holds its events back until a chunk ends with a line.
  padding: '\n'.repeat(16 * 1024),
  complete: `id: ${ENDED_ID}\nevent: complete\ndata:\n\n`,
  // Clients reconnect if there is no `complete`. They would take an error for the operation's.
  interruption: ({ extensions }) => `: ${extensions.code}\n\n`,
};

const PART = '\r\ncontent-type: application/json\r\n\r\n';
/** It is written with the part before it, because a client yields a part only once it has seen the next boundary. */
const BOUNDARY = '\r\n--graphql';

/** Apollo's multipart subscriptions. */
const MULTIPART: Format = {
  contentType: 'multipart/mixed;boundary="graphql";subscriptionSpec=1.0',
  opening: `${BOUNDARY}${PART}{}${BOUNDARY}`,
  beforeResult: `${PART}{"payload":`,
  afterResult: `}${BOUNDARY}`,
  heartbeat: `${PART}{}${BOUNDARY}`,
  padding: '',
  complete: '--\r\n',
  interruption: (error) => `${PART}${JSON.stringify({ payload: null, errors: [error] })}${BOUNDARY}--\r\n`,
};

/**
 * Returns the format that an `Accept` header prefers, if it names one. With `leavesJson`, a client that would rather
 * have JSON than events gets none: urql lists both for its queries, which belong to the next handler.
 */
export function chooseFormat(accept: string | null | undefined, leavesJson: boolean): Format | undefined {
  const ranges = (accept ?? '').split(',').map(parseMediaType);
  const weightOf = ({ parameters }: MediaType): number => Number(parameters.get('q') ?? 1);
  let prefersJson = false;
  for (const range of ranges.filter((each) => weightOf(each) > 0).sort((a, b) => weightOf(b) - weightOf(a))) {
    const { type, parameters } = range;
    if (type === 'multipart/mixed' && parameters.get('subscriptionspec') === '1.0') return MULTIPART;
    if (type === 'text/event-stream' && !(leavesJson && prefersJson)) return EVENT_STREAM;
    prefersJson ||= type.endsWith('json');
  }
  return undefined;
}

interface MediaType {
  readonly type: string;
  readonly parameters: Map<string, string>;
}

/** Splits a media type, and gives its parts in lower case and without quotes. */
export function parseMediaType(text: string): MediaType {
  const [type = '', ...rest] = text.toLowerCase().replaceAll('"', '').split(';');
  const pairs = rest.map((pair) => pair.split('=', 2).map((part) => part.trim()) as [string, string]);
  return { type: type.trim(), parameters: new Map(pairs) };
}
