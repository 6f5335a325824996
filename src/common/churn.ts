// Collections for what every message passes through. When V8 rebuilds a Map's table, the old one keeps its entries and
// points to the new. Once one table has grown old, all after it and all that they held survive until a full collection,
// which triples a busy worker's memory. Starting a new Map now and then breaks that chain.

const ADDITIONS_TO_ONE_MAP = 500;

/** An iteration may delete entries, but may not add any. */
export class ChurnMap<Key, Value> {
  private map = new Map<Key, Value>();
  private additions = 0;

  get size(): number {
    return this.map.size;
  }

  has(key: Key): boolean {
    return this.map.has(key);
  }

  get(key: Key): Value | undefined {
    return this.map.get(key);
  }

  set(key: Key, value: Value): void {
    // A larger one is copied less often, so that the cost for each addition stays small.
    if (++this.additions > ADDITIONS_TO_ONE_MAP + 4 * this.map.size) {
      this.map = new Map(this.map);
      this.additions = 0;
    }
    this.map.set(key, value);
  }

  delete(key: Key): boolean {
    return this.map.delete(key);
  }

  clear(): void {
    this.map.clear();
  }

  keys(): MapIterator<Key> {
    return this.map.keys();
  }

  values(): MapIterator<Value> {
    return this.map.values();
  }

  entries(): MapIterator<[Key, Value]> {
    return this.map.entries();
  }
}

export class ChurnSet<Item> extends ChurnMap<Item, Item> {
  add(item: Item): void {
    this.set(item, item);
  }
}
