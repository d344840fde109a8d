/** Reads an iterator one value ahead, so that the caller knows when it has been given the last. */
export class LookaheadIterator<T> implements Iterator<T> {
  private ahead: IteratorResult<T> | undefined;

  constructor(private readonly source: Iterator<T>) {}

  /** Whether no value follows the one that `next` has given last. */
  get isAtEnd(): boolean {
    return this.ahead?.done === true;
  }

  next(): IteratorResult<T> {
    const step = this.ahead ?? this.source.next();
    this.ahead = step.done ? step : this.source.next();
    return step;
  }

  return(): IteratorResult<T> {
    return this.source.return?.() ?? { value: undefined, done: true };
  }
}
