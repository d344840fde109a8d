/** The most characters of someone else's text that a message repeats. */
export const LONGEST_QUOTE = 200;

/** Someone else's text, such as a topic, as it should stand in a message: on one line, and of a bounded length. */
export function quote(text: string): string {
  return JSON.stringify(text.length > LONGEST_QUOTE ? `${text.slice(0, LONGEST_QUOTE)}…` : text);
}
