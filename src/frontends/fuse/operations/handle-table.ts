import { FsError } from '../../../base/errors';

/** Numbers what the kernel has open. */
export class HandleTable<T> {
  private readonly byId = new Map<number, T>();

  constructor(private nextId = 1) {}

  add(make: (id: number) => T): T {
    const id = this.nextId++;
    const item = make(id);
    this.byId.set(id, item);
    return item;
  }

  get(id: number): T {
    const item = this.byId.get(id);
    if (item === undefined) throw new FsError('EBADF');
    return item;
  }

  take(id: number): T {
    const item = this.get(id);
    this.byId.delete(id);
    return item;
  }

  ids(): number[] {
    return [...this.byId.keys()];
  }
}
