import { setImmediate } from 'node:timers/promises';

/** Gives a function whose calls in one turn of the event loop, up to `limit`, share a call of `work` and its result. */
export function batched<Item, Result>(
  limit: number,
  work: (items: Item[]) => Promise<Result>,
): (item: Item) => Promise<Result> {
  let open: { items: Item[]; result: Promise<Result> } | undefined;
  async function runSoon(items: Item[]): Promise<Result> {
    await setImmediate();
    if (open?.items === items) open = undefined;
    return work(items);
  }
  return (item) => {
    if (!open || open.items.length >= limit) {
      const items: Item[] = [];
      open = { items, result: runSoon(items) };
    }
    open.items.push(item);
    return open.result;
  };
}
