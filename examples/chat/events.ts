/** One line of chat. */
export interface Message {
  /** The database numbers messages in the order in which it stores them. */
  id: number;
  room: string;
  text: string;
  /** The name of the server that took it. */
  via: string;
}

/** Each room is a topic. */
export type ChatEvents = { [topic: `room.${string}`]: Message };

/** The engines' `durable` option. Only the page's room has a history. */
export const DURABLE = { topics: ['room.page'], maxLength: 1_000 };
