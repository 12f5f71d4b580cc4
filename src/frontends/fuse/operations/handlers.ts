// This folder answers the kernel's requests. Each group of FUSE operations has a file, which gives its part of the table of
// `Handlers`. This file has what those share.
import type { Awaitable } from '../../../base/awaitable';
import { FsError } from '../../../base/errors';
import type { ReplyBody } from '../replies';
import type { Arguments, Operation, RequestHeader } from '../requests';

/** For the requests that take none. */
export const NO_REPLY = Symbol('no reply');

/** A body whose parts lie apart in memory. */
export type SplitBody = [Uint8Array, Uint8Array];

/** Routine failures are returned rather than thrown, which is cheaper. */
export type HandlerResult = ReplyBody | SplitBody | FsError | typeof NO_REPLY;

type Handler<Request> = (request: Request, header: RequestHeader) => Awaitable<HandlerResult> | Awaitable<void>;

export type Handlers = { readonly [Kind in Operation]: Handler<Arguments<Kind>> };

/** Numbers what the kernel has open. */
export class HandleTable<T> {
  private readonly byId = new Map<number, T>();

  constructor(private nextId: number) {}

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
