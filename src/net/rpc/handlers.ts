import assert from 'node:assert';
import { FsError, messageOf } from '../../base/errors';
import type { Log } from '../../base/log';
import type { Message } from './message';
import type { Handler, Undo } from './rpc';

export interface HandlerRoute {
  readonly message: Message<unknown, unknown>;
  readonly handler: Handler<unknown, unknown>;
  readonly undo: Undo<unknown> | undefined;
}

/** Only an error's code and detail cross the wire. */
const NOT_SERVING = 'the process is not serving yet';

/** The answer to a request that has no handler yet. */
export function notServing(): FsError {
  return new FsError('ESTALE', NOT_SERVING);
}

export function isNotServing(error: unknown): boolean {
  return error instanceof FsError && error.detail === NOT_SERVING;
}

export class MessageHandlers {
  private readonly routes = new Map<number, HandlerRoute>();

  constructor(private readonly log: Log) {}

  add<Request, Reply>(message: Message<Request, Reply>, handler: Handler<Request, Reply>, undo?: Undo<Reply>): void {
    assert(!this.routes.has(message.id), `message ${message.id} has one handler`);
    this.routes.set(message.id, { message, handler, undo } as HandlerRoute);
  }

  find(messageId: number): HandlerRoute | undefined {
    return this.routes.get(messageId);
  }

  /** What the caller gets when a handler throws. Anything but an `FsError` is a bug, and is logged. */
  failureFor(messageId: number, error: unknown): FsError {
    if (error instanceof FsError) return error;
    const trace = error instanceof Error ? error.stack : undefined;
    this.log('error', `The handler of message ${messageId} failed: ${trace ?? messageOf(error)}`);
    return new FsError('EIO', messageOf(error));
  }
}
