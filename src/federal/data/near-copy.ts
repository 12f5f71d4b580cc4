import { FsError } from '../../base/errors';
import type { Context } from '../../cluster/context';
import { toSecondary } from '../../net/rpc/messages/replicas';
import type { NodeId } from '../../net/rpc/rpc';
import type { CachedFile, FileCache } from '../cache/file-cache';

/**
 * Reads a file from the reader's own node, if that has a copy. The primary changes no copy before it has recalled the
 * read token, so one that lasts through the read proves it current.
 * @returns `undefined` if the primary must be asked.
 */
export async function readNearCopy(
  context: Pick<Context, 'clock' | 'rpc' | 'membership'>,
  cache: FileCache,
  file: CachedFile,
  near: NodeId,
  offset: number,
  length: number,
): Promise<Uint8Array | undefined> {
  if (!file.secondaries?.includes(near) || !context.membership.view.up.includes(near)) return undefined;
  const { ino, size, mtimeNs } = file.attributes;
  const { moment } = cache;
  try {
    const { data } = await context.rpc.call(near, toSecondary.read, { ino, size, mtimeNs, offset, length });
    return cache.isUndisturbed(ino, moment) && context.clock.nowMs() < file.untilMs ? data : undefined;
  } catch (error) {
    if (error instanceof FsError) return undefined;
    throw error;
  }
}
