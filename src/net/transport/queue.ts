interface Cell<T> {
  readonly value: T;
  next: Cell<T> | undefined;
}

/** First in, first out. An array's `shift` takes time in proportion to its length once that is large. */
export class Queue<T> {
  private head: Cell<T> | undefined;
  private tail: Cell<T> | undefined;

  get first(): T | undefined {
    return this.head?.value;
  }

  push(value: T): void {
    const cell = { value, next: undefined };
    if (this.tail) this.tail.next = cell;
    else this.head = cell;
    this.tail = cell;
  }

  shift(): T | undefined {
    const cell = this.head;
    this.head = cell?.next;
    if (!this.head) this.tail = undefined;
    return cell?.value;
  }

  clear(): void {
    this.head = this.tail = undefined;
  }
}
