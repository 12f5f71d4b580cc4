import { typeOf } from '../base/files/attributes';
import { type Clock, sleep } from '../base/clock';
import { hasCode } from '../base/errors';
import type { Path } from '../base/path';
import type { LocalStat, Store } from './store';

/** A program that only glances at a file, as a backup or a read by FedFS itself does, gets this long to close it. */
const CHECKS = 5;
const PAUSE_MS = 20;

/** `unknown` for a pipe, socket or device, without the `sys` addon, and where the disk grants this process no lease. */
export type Use = 'closed' | 'open' | 'unknown';

/** Whether any process has the file at `path` open at this moment. */
export function useNow(store: Store, path: Path, stat: LocalStat): Promise<Use> {
  const type = typeOf(stat.mode);
  if (type !== 'file') return Promise.resolve(type === 'symlink' ? 'closed' : 'unknown');
  return store.isInUse(path).then(
    (isOpen) => (isOpen ? 'open' : 'closed'),
    (error: unknown) => (hasCode(error, 'ENOENT', 'ENOTDIR') ? 'closed' : 'unknown'),
  );
}

/** Whether any process keeps the file at `path` open for more than a moment. */
export async function useOf(store: Store, clock: Clock, path: Path, stat: LocalStat): Promise<Use> {
  for (let checks = 1; ; checks++) {
    const use = await useNow(store, path, stat);
    if (use !== 'open' || checks === CHECKS) return use;
    await sleep(clock, PAUSE_MS);
  }
}

/**
 * Whether a user's file may be changed or removed along with the file that it was proven equal to: it has no other
 * link, nobody has it open, and it still has the change time that it had in the comparison.
 *
 * @param links How many links it may have: those that the other file has too.
 */
export async function isPlainCopy(
  store: Store,
  clock: Clock,
  path: Path,
  provenCtimeNs: bigint,
  links = 1,
): Promise<boolean> {
  const isAsProven = (stat: LocalStat | undefined): stat is LocalStat =>
    stat?.ctimeNs === provenCtimeNs && stat.nlink === links;
  const stat = await store.lstat(path);
  if (!isAsProven(stat) || (await useOf(store, clock, path, stat)) !== 'closed') return false;
  return isAsProven(await store.lstat(path));
}
