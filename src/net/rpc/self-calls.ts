import type { FsError } from '../../base/errors';
import { type HandlerRoute, type MessageHandlers, notServing } from './handlers';
import type { IncomingCall, PeerId } from './rpc';
import { WaitTime, type TimeoutSweeper, type Swept } from './sweeper';
import { Unreachable } from './unreachable';

interface Waiter {
  readonly waitTime: WaitTime;
  readonly reject: (error: FsError) => void;
}

/** Calls from a process to itself: function calls. One that has to wait gets the deadline of any other call. */
export class SelfCalls implements Swept {
  private readonly waiters = new Set<Waiter>();
  private isSwept = false;

  constructor(
    public self: PeerId,
    private readonly label: string,
    private readonly handlers: MessageHandlers,
    private readonly sweeper: TimeoutSweeper,
    private readonly stallLimitMs: number,
  ) {}

  call(messageId: number, request: unknown, onProgress?: () => void): unknown {
    const route = this.handlers.find(messageId);
    if (!route) return Promise.reject(notServing());
    const waitTime = new WaitTime();
    const call: IncomingCall = {
      from: this.self,
      progress() {
        waitTime.reset();
        onProgress?.();
      },
    };
    try {
      const reply = route.handler(request, call);
      return reply instanceof Promise ? this.watch(route, reply, waitTime) : (reply ?? true);
    } catch (error) {
      return Promise.reject(this.handlers.failureFor(messageId, error));
    }
  }

  sweep(elapsedMs: number): boolean {
    for (const waiter of this.waiters) {
      if (!waiter.waitTime.hasRunOut(elapsedMs, this.stallLimitMs)) continue;
      this.waiters.delete(waiter);
      const detail = `${this.label} made no progress for ${this.stallLimitMs} ms`;
      waiter.reject(new Unreachable(this.self, detail, 'stalled'));
    }
    return (this.isSwept = this.waiters.size > 0);
  }

  failAll(error: FsError): void {
    for (const waiter of this.waiters) waiter.reject(error);
    this.waiters.clear();
  }

  private watch(route: HandlerRoute, reply: Promise<unknown>, waitTime: WaitTime): Promise<unknown> {
    if (!this.isSwept) this.sweeper.add(this);
    this.isSwept = true;
    return new Promise((resolve, reject) => {
      const waiter = { waitTime, reject };
      this.waiters.add(waiter);
      reply.then(
        (value) => {
          if (this.waiters.delete(waiter)) resolve(value ?? true);
          else route.undo?.(value, this.self);
        },
        (error: unknown) => {
          this.waiters.delete(waiter);
          reject(this.handlers.failureFor(route.message.id, error));
        },
      );
    });
  }
}
