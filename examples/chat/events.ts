/** One line of chat. */
export interface Message {
  id: string;
  text: string;
  /** The name of the server that took it. */
  via: string;
}

/** Each room is a topic. */
export type ChatEvents = { [topic: `room.${string}`]: Message };
