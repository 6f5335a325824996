/** An item's place in a list. */
export interface Link<Item> {
  readonly item: Item;
  previous: Link<Item> | undefined;
  next: Link<Item> | undefined;
}

/** For what every message passes through and nothing looks up. A Set rebuilds its table each time that it empties. */
export class LinkedList<Item> {
  size = 0;
  private first: Link<Item> | undefined;
  private last: Link<Item> | undefined;

  add(item: Item): Link<Item> {
    const link = { item, previous: this.last, next: undefined };
    if (this.last) this.last.next = link;
    else this.first = link;
    this.size++;
    return (this.last = link);
  }

  /** Once for each link. */
  remove(link: Link<Item>): void {
    const { previous, next } = link;
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
    // Or a link that has grown old would keep all later ones from being collected.
    link.previous = link.next = undefined;
    this.size--;
  }

  /** Oldest first. */
  toArray(): Item[] {
    const items: Item[] = [];
    for (let link = this.first; link; link = link.next) items.push(link.item);
    return items;
  }
}
