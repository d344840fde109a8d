const [STAR, QUESTION, OPEN, CLOSE, CARET, DASH, ESCAPE] = Buffer.from('*?[]^-\\');
const NO_MATCH = -1;

/** Returns a glob that matches exactly `text`. */
export function escapeGlob(text: string): string {
  return text.replace(/[*?[\]\\]/g, '\\$&');
}

/** Matches a glob byte by byte, as Redis does. The time taken is at most the product of the two lengths. */
export function matchesGlob(glob: Buffer, text: Buffer): boolean {
  if (text.length === 0) return glob.length === 0;
  let at = 0;
  let afterStar = NO_MATCH;
  let retryFrom = 0;
  for (let index = 0; index < text.length;) {
    if (glob[at] === STAR) {
      afterStar = ++at;
      retryFrom = index;
    } else if ((at = matchByte(glob, at, text[index++]!)) === NO_MATCH) {
      if (afterStar === NO_MATCH) return false;
      at = afterStar;
      index = ++retryFrom;
    }
  }
  while (glob[at] === STAR) at++;
  return at === glob.length;
}

/** Returns the index of the glob's next token if the token at `at` matches `byte`, and `NO_MATCH` otherwise. */
function matchByte(glob: Buffer, at: number, byte: number): number {
  if (glob[at] === QUESTION) return at + 1;
  if (glob[at] === OPEN) return matchClass(glob, at + 1, byte);
  if (glob[at] === ESCAPE && at + 1 < glob.length) at++;
  return glob[at] === byte ? at + 1 : NO_MATCH;
}

function matchClass(glob: Buffer, at: number, byte: number): number {
  const negated = glob[at] === CARET;
  let found = false;
  for (at += Number(negated); at < glob.length && glob[at] !== CLOSE; at++) {
    let low = glob[at]!;
    let high = low;
    if (low === ESCAPE && at + 1 < glob.length) low = high = glob[++at]!;
    else if (glob[at + 1] === DASH && at + 2 < glob.length) high = glob[(at += 2)]!;
    found ||= byte >= Math.min(low, high) && byte <= Math.max(low, high);
  }
  return found === negated ? NO_MATCH : Math.min(at + 1, glob.length);
}
