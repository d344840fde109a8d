/** What every workload publishes: about 200 bytes of JSON. */
export interface Message {
  seq: number;
  room: string;
  author: { id: number; name: string };
  text: string;
  sentAt: string;
}

const TEXT = 'The build is green again, so I will tag the release after lunch unless anyone objects.';

/** The message with this sequence number. */
export function message(seq: number, room = 'lobby'): Message {
  return {
    seq,
    room,
    author: { id: 1815, name: 'Ada Lovelace' },
    text: TEXT,
    sentAt: '2025-01-01T12:00:00.000Z',
  };
}

/** Throws unless this is the expected message, whole. Cheap enough to run on every delivery. */
export function check(received: Pick<Message, 'seq' | 'text'> | undefined, seq: number): void {
  if (received?.seq !== seq || received.text.length !== TEXT.length) {
    throw new Error(`expected message ${seq}, got ${JSON.stringify(received)}`);
  }
}
