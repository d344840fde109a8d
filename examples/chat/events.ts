/** One line of chat. */
export interface Message {
  /** The database numbers messages in the order in which it stores them. */
  id: number;
  room: string;
  author: string;
  text: string;
  /** The name of the server that took it. */
  via: string;
}

/** Says that a user has pressed a key, or has stopped typing. */
export interface Typing {
  user: string;
  isTyping: boolean;
}

/** What the others in a room learn about a user who is there. */
export interface Profile {
  name: string;
}

/** Each room has one topic for its messages and one for typing. */
export type ChatEvents = { [topic: `room.${string}`]: Message; [topic: `typing.${string}`]: Typing };

/** The engines' `durable` option. Only the page's messages have a history, since old typing is of no use. */
export const DURABLE = { topics: ['room.page'], maxLength: 1_000 };
