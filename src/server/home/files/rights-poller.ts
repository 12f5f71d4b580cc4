import { Pacer, type Timer } from '../../../base/clock';
import { asNoAnswer } from '../../../base/errors';
import { haveSameRights, type Rights } from '../../../base/files/attributes';
import type { Context } from '../../../cluster/context';
import { leaseMsOf } from '../../../cluster/timing';
import { subscriptions } from '../../../net/rpc/messages/subscriptions';
import type { FileTokens } from './file-tokens';
import type { HomeHandle, HomeHandles } from './handles';

/** Half of a lease is left for telling the mounts. */
const PERIOD_IN_LEASES = 0.5;
/** The share of the time that rounds may take. With very many open files, the pause between them grows. */
const MAX_DUTY = 0.05;

/**
 * Finds the owners and set-ID bits that other programs give to this store's files while they are open on a mount, whose
 * kernel goes by the old ones without asking. It is done here since it costs no message and recalls no token.
 */
export function pollRights({ clock, config, rpc }: Context, handles: HomeHandles, tokens: FileTokens): Timer {
  const lastSeen = new WeakMap<HomeHandle, Rights>();
  const periodMs = PERIOD_IN_LEASES * leaseMsOf(config);
  let timer: Timer | undefined = clock.after(periodMs, () => void round());

  async function round(): Promise<void> {
    const [startMs, pacer] = [clock.nowMs(), new Pacer(clock)];
    for (const handle of handles.onMounts()) {
      if (pacer.isDue()) await pacer.rest();
      const old = lastSeen.get(handle) ?? handle.file.rightsAtOpen;
      const rights = await handle.file.rights().catch(asNoAnswer);
      if (!rights) continue;
      lastSeen.set(handle, rights);
      if (old && !haveSameRights(old, rights)) tell(handle).catch(() => lastSeen.set(handle, old));
    }
    timer &&= clock.after(Math.max(periodMs, (clock.nowMs() - startMs) / MAX_DUTY), () => void round());
  }

  async function tell({ state: { ino }, owner }: HomeHandle): Promise<void> {
    // A read token would go on giving the old attributes.
    await tokens.changing(ino, undefined, () => undefined);
    if (owner !== undefined) await rpc.call(owner, subscriptions.rightsChanged, { ino });
  }

  return {
    cancel() {
      timer?.cancel();
      timer = undefined;
    },
  };
}
