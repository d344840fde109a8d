/** An item that holds its own links in a `LinkedList`. */
export interface Linked<T> {
  previous: T | undefined;
  next: T | undefined;
}

/** A doubly linked list. Any item can be removed in constant time, and it takes a third of the memory of a `Set`. */
export class LinkedList<T extends Linked<T>> {
  first: T | undefined = undefined;
  protected last: T | undefined = undefined;

  append(item: T): void {
    item.previous = this.last;
    if (this.last) this.last.next = item;
    else this.first = item;
    this.last = item;
  }

  /** Removes an item. The item keeps its `next`, so a loop that is currently at this item can continue. */
  remove(item: T): void {
    const { previous, next } = item;
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
    item.previous = undefined;
  }
}
