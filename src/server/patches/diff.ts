// Describes a text as ranges of an earlier one and the new text between them, in time proportional to their lengths.

/** A range of the earlier text, without its end. */
type Copy = [start: number, end: number];
/** The pieces of a text, in order. */
export type Edits = (Copy | string)[];

/** The earlier text is indexed in blocks of this length. A shorter range takes about as many bytes to name as to send. */
const BLOCK = 16;
/** How far a match may reach back over the ranges before it. Without a limit, the time could be quadratic. */
const MAX_REACH = 256;
const BASE = 31;
/** What the first character of a block is multiplied by in its hash. */
const FIRST_WEIGHT = Array.from({ length: BLOCK - 1 }).reduce<number>((power) => Math.imul(power, BASE), 1);

/** A stretch of the later text that the earlier one has too, `shift` characters further on. */
interface CommonStretch {
  readonly start: number;
  end: number;
  readonly shift: number;
}

/** Returns edits that make `after` of `before`. */
export function diff(before: string, after: string): Edits {
  const growth = after.length - before.length;
  const start = matchForward(before, after, 0, 0);
  const end = matchBackward(before, after, after.length, -growth, Math.max(start, start + growth));
  const matches: CommonStretch[] = [{ start: 0, end: start, shift: 0 }];
  if (Math.min(end, end - growth) - start >= BLOCK)
    findMatches(new BlockIndex(before, start, end - growth), after, end, matches);
  addMatch(matches, { start: end, end: after.length, shift: -growth });

  const edits: Edits = [];
  let position = 0;
  for (const match of matches) {
    if (match.end - match.start < BLOCK) continue;
    if (match.start > position) edits.push(after.slice(position, match.start));
    edits.push([match.start + match.shift, match.end + match.shift]);
    position = match.end;
  }
  if (position < after.length) edits.push(after.slice(position));
  return edits;
}

/** Finds the blocks of a stretch of text by their hashes. Of those that share a slot, it keeps the first. */
class BlockIndex {
  private readonly slots: Int32Array;
  private readonly unusedBits: number;

  constructor(
    readonly text: string,
    start: number,
    end: number,
  ) {
    this.unusedBits = Math.clz32((end - start) / BLOCK) - 2;
    this.slots = new Int32Array(2 ** (32 - this.unusedBits)).fill(-1);
    for (let position = start; position + BLOCK <= end; position += BLOCK) {
      const slot = this.slotOf(hashAt(text, position));
      if (this.slots[slot] === -1) this.slots[slot] = position;
    }
  }

  /** Returns the position of a block that may have this hash, or -1. */
  find(hash: number): number {
    return this.slots[this.slotOf(hash)]!;
  }

  private slotOf(hash: number): number {
    return Math.imul(hash, 0x9e3779b1) >>> this.unusedBits;
  }
}

/** Slides a window over `after`, from the last match to `limit`, and grows each block that it finds both ways. */
function findMatches(index: BlockIndex, after: string, limit: number, matches: CommonStretch[]): void {
  const before = index.text;
  let position = matches.at(-1)!.end;
  let hash = hashAt(after, position);
  while (position + BLOCK <= limit) {
    const found = index.find(hash);
    const shift = found - position;
    const end = found === -1 ? position : matchForward(before, after, position, shift);
    if (end - position < BLOCK) {
      const rest = hash - Math.imul(after.charCodeAt(position), FIRST_WEIGHT);
      hash = (Math.imul(rest, BASE) + after.charCodeAt(position++ + BLOCK)) | 0;
      continue;
    }
    // Rows have their keys in common, so the last few matches may be of other rows than the one that is found here.
    const start = matchBackward(before, after, position, shift, matches.at(-1)!.end - MAX_REACH);
    addMatch(matches, { start, end, shift });
    hash = hashAt(after, (position = end));
  }
}

/** Adds a match in place of what it covers. */
function addMatch(matches: CommonStretch[], match: CommonStretch): void {
  while (matches.length > 0 && matches.at(-1)!.start >= match.start) matches.pop();
  const last = matches.at(-1);
  if (last) last.end = Math.min(last.end, match.start);
  matches.push(match);
}

function matchForward(before: string, after: string, position: number, shift: number): number {
  const limit = Math.min(after.length, before.length - shift);
  while (position < limit && after.charCodeAt(position) === before.charCodeAt(position + shift)) position++;
  return position;
}

function matchBackward(before: string, after: string, position: number, shift: number, from: number): number {
  const limit = Math.max(from, 0, -shift);
  while (position > limit && after.charCodeAt(position - 1) === before.charCodeAt(position - 1 + shift))
    position--;
  return position;
}

function hashAt(text: string, position: number): number {
  let hash = 0;
  for (let offset = 0; offset < BLOCK; offset++)
    hash = (Math.imul(hash, BASE) + text.charCodeAt(position + offset)) | 0;
  return hash;
}
