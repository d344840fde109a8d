/** One line of chat. */
export interface Message {
  /** The database numbers messages in the order in which it stores them. */
  id: number;
  room: string;
  author: string;
  text: string;
  /** The name of the server that took it. */
  via: string;
  /** Set if the message asked for a reply, which is streamed under this id. */
  replyId?: string | undefined;
}

/** A word of a reply, or its end. */
export interface ReplyPart {
  text: string;
  /** Only the last part has this. It says why the reply has ended. */
  ending?: string;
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

/** Each room has a topic for its messages and one for typing. Each reply has one for its parts and one to stop it. */
export type ChatEvents = {
  [topic: `room.${string}`]: Message;
  [topic: `typing.${string}`]: Typing;
  [topic: `reply.${string}`]: ReplyPart;
  [topic: `stop.${string}`]: { user: string };
};

/** The engines' `durable` option. Typing has no history, since old typing is of no use. */
export const DURABLE = [{ topics: ['room.*'], maxLength: 1_000 }, { topics: ['reply.*', 'stop.*'] }];
