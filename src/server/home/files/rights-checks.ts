import { orElse } from '../../../base/awaitable';
import { asNoAnswer } from '../../../base/errors';
import { haveSameRights, type Rights } from '../../../base/files/attributes';
import type { Context } from '../../../cluster/context';
import { subscriptions } from '../../../net/rpc/messages/subscriptions';
import type { Checklist } from '../watch/monitor';
import type { FileTokens } from './file-tokens';
import type { HomeHandle, HomeHandles } from './handles';

/**
 * Finds the owners and set-ID bits that other programs give to this store's files while they are open on a mount, whose
 * kernel goes by the old ones without asking. Such a file may have no token and no name, so the monitor polls its handle.
 */
export class RightsChecks implements Checklist<HomeHandle> {
  readonly due = new Set<HomeHandle>();
  /** With very many open files a round does not reach all, so those that it has checked go to the end. */
  readonly polled = new Set<HomeHandle>();
  private readonly lastSeen = new WeakMap<HomeHandle, Rights>();

  constructor(
    private readonly context: Pick<Context, 'rpc'>,
    private readonly handles: HomeHandles,
    private readonly tokens: FileTokens,
  ) {}

  get isEmpty(): boolean {
    return this.handles.mounts.isEmpty && this.polled.size === 0;
  }

  beginRound(): void {
    for (const handle of this.polled) if (handle.isClosed) this.polled.delete(handle);
    for (const handle of this.handles.onMounts()) this.polled.add(handle);
  }

  async check(handle: HomeHandle): Promise<void> {
    this.polled.delete(handle);
    this.polled.add(handle);
    const rights = await orElse(handle.file.rights(), asNoAnswer);
    if (!rights) return;
    const old = this.lastSeen.get(handle) ?? handle.file.rightsAtOpen;
    this.lastSeen.set(handle, rights);
    if (old && !haveSameRights(old, rights)) this.tell(handle).catch(() => this.lastSeen.set(handle, old));
  }

  private async tell({ state: { ino }, owner }: HomeHandle): Promise<void> {
    // A read token would go on giving the old attributes.
    await this.tokens.changing(ino, undefined, () => undefined);
    if (owner !== undefined) await this.context.rpc.call(owner, subscriptions.rightsChanged, { ino });
  }
}
