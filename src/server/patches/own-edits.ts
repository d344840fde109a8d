import { type DataText, HOLE } from './data-text';
import type { Edits } from './diff';

/**
 * Turns the edits between two outlines into those between one subscriber's two texts. It takes a step for each edit and
 * each hole, and never reads the text that is copied.
 */
export function ownEdits(before: DataText, after: DataText): Edits {
  const { holes } = before.outline;
  /** How much longer than its outline the earlier text is, before each hole and at its end. */
  const growth = [0];
  for (const value of before.values) growth.push(growth.at(-1)! + value.length - HOLE.length);

  const edits: Edits = [];
  let filled = 0;
  for (const edit of after.outline.editsFrom(before.outline)) {
    if (typeof edit === 'string') {
      edits.push(edit.replaceAll(HOLE, () => after.values[filled++]!));
      continue;
    }
    let hole = countBelow(holes, edit[0]);
    let start = edit[0] + growth[hole]!;
    for (; hole < holes.length && holes[hole]! < edit[1]; hole++) {
      const value = after.values[filled++]!;
      if (value === before.values[hole]) continue;
      const end = holes[hole]! + growth[hole]!;
      if (end > start) edits.push([start, end]);
      edits.push(value);
      start = end + before.values[hole]!.length;
    }
    const end = edit[1] + growth[hole]!;
    if (end > start) edits.push([start, end]);
  }
  return edits;
}

function countBelow(ascending: readonly number[], limit: number): number {
  let low = 0;
  let high = ascending.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (ascending[middle]! < limit) low = middle + 1;
    else high = middle;
  }
  return low;
}
