/** A typist who goes offline never says that they have stopped, so each report counts only for this long. */
const TYPING_EXPIRES_MS = 2_500;

const names = new Intl.ListFormat('en');

/** The line that says who is typing. */
export function createTypingLine(line) {
  /** The timer that ends each typist's entry, by their name. */
  const typists = new Map();

  function show({ user, isTyping }) {
    clearTimeout(typists.get(user));
    if (isTyping) typists.set(user, setTimeout(show, TYPING_EXPIRES_MS, { user, isTyping: false }));
    else typists.delete(user);
    const verb = typists.size === 1 ? 'is' : 'are';
    const text = typists.size > 0 ? `${names.format(typists.keys())} ${verb} typing…` : '';
    // Writing the same text again would make a screen reader repeat it.
    if (text !== line.textContent) line.textContent = text;
  }

  return {
    show,
    clear() {
      for (const user of typists.keys()) show({ user, isTyping: false });
    },
  };
}
