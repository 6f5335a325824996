/** An item holds its own links, so it can be in only one list. */
export interface Links<Item> {
  before: Item | undefined;
  after: Item | undefined;
}

/** Items in the order that they were added. Every record passes through, and a Set would cost several times as much. */
export class LinkedList<Item extends Links<Item>> {
  size = 0;
  private first: Item | undefined;
  private last: Item | undefined;

  has(item: Item): boolean {
    return item.before !== undefined || item === this.first;
  }

  add(item: Item): void {
    item.before = this.last;
    if (this.last) this.last.after = item;
    else this.first = item;
    this.last = item;
    this.size++;
  }

  /** Whether it was there. */
  delete(item: Item): boolean {
    if (!this.has(item)) return false;
    const { before, after } = item;
    if (before) before.after = after;
    else this.first = after;
    if (after) after.before = before;
    else this.last = before;
    item.before = item.after = undefined;
    this.size--;
    return true;
  }

  toArray(): Item[] {
    const items: Item[] = [];
    for (let item = this.first; item; item = item.after) items.push(item);
    return items;
  }
}
