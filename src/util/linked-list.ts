/** An item that carries its own place in a `LinkedList`. */
export interface Linked<T> {
  previous: T | undefined;
  next: T | undefined;
}

/** Items in the order of their arrival. Any can leave in constant time, at a third of a `Set`'s memory. */
export class LinkedList<T extends Linked<T>> {
  first: T | undefined = undefined;
  protected last: T | undefined = undefined;

  append(item: T): void {
    item.previous = this.last;
    if (this.last) this.last.next = item;
    else this.first = item;
    this.last = item;
  }

  /** The item keeps its `next`, so a walk that stands on it can go on. */
  remove(item: T): void {
    const { previous, next } = item;
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
    item.previous = undefined;
  }
}
