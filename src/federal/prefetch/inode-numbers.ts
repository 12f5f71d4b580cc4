import { asNoAnswer } from '../../base/errors';
import type { Name, Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { MAX_NUMBERED_NAMES, toHomeBatches } from '../../net/rpc/messages/batches';
import type { NodeId } from '../../net/rpc/rpc';
import type { BoundPage } from '../names/directory-token';

/**
 * The inode numbers that a plain listing shows, for one request to each home and with no token or cache entry, which
 * for a huge directory would push out all else. A name that it leaves out has to be looked up.
 */
export async function inodeNumbersOf(
  { rpc, membership }: Pick<Context, 'rpc' | 'membership'>,
  directory: Path,
  entries: BoundPage['entries'],
): Promise<Map<Name, number | undefined>> {
  const byHome = new Map<NodeId, Name[]>();
  for (const { name, binding } of entries.slice(0, MAX_NUMBERED_NAMES)) {
    const [home] = binding.homes;
    if (home === undefined || binding.collides || membership.view.lost.includes(home)) continue;
    if (!byHome.get(home)?.push(name)) byHome.set(home, [name]);
  }
  const numbers = new Map<Name, number | undefined>();
  const ask = async ([home, names]: [NodeId, Name[]]) => {
    const reply = await rpc.call(home, toHomeBatches.inodeNumbers, { directory, names }).catch(asNoAnswer);
    names.forEach((name, index) => numbers.set(name, reply?.inos[index]));
  };
  await Promise.all([...byHome].map(ask));
  return numbers;
}
