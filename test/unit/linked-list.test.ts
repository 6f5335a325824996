import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { LinkedList, type Link } from '../../src/common/linked-list.ts';

test('a list holds what was added and not removed, oldest first', async () => {
  await fc.assert(
    fc.property(fc.array(fc.option(fc.nat(), { freq: 2 })), (removals) => {
      const list = new LinkedList<number>();
      const links: Link<number>[] = [];
      for (const [step, place] of removals.entries()) {
        if (place === null || links.length === 0) links.push(list.add(step));
        else list.remove(links.splice(place % links.length, 1)[0]);
        expect([list.size, list.toArray()]).toEqual([links.length, links.map(({ item }) => item)]);
      }
    }),
  );
});
