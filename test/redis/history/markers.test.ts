import { expect, test } from 'vitest';
import { checksumsOf, MarkerReader } from '../../../src/redis/history/markers';

function reader() {
  const placed: string[] = [];
  const receive = ({ position, body }) => placed.push(`${body} at ${position.seq}-${position.tag}`);
  return { placed, markers: new MarkerReader({ receive, onMarker() {} } as any) };
}

test("a whole batch may interrupt one that a deposed master's bus brings", () => {
  const { placed, markers } = reader();
  markers.marker('1 5-4-origin 6-6-oldold ');
  markers.body('a');
  markers.marker('1 5-4-origin 7-5-newnew ');
  expect(['x', 'b', 'plain'].map((body) => markers.body(body))).toEqual([true, true, false]);
  expect(placed).toEqual(['a at 5-oldold', 'x at 5-newnew', 'b at 6-oldold']);
});

test('with checksums, a plain message between the bodies takes no place', () => {
  const { placed, markers } = reader();
  markers.marker(`1 5-0-origin 6-2-batch1 ${checksumsOf(['a', 'b'])}`);
  expect(['a', 'p', 'b'].map((body) => markers.body(body))).toEqual([true, false, true]);
  expect(placed).toEqual(['a at 1-batch1', 'b at 2-batch1']);
});
