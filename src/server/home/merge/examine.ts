import { lastly, orElse } from '../../../base/awaitable';
import { Pacer, sleep } from '../../../base/clock';
import { codeOf, FsError, ignoring } from '../../../base/errors';
import { TYPE_BITS, typeOf } from '../../../base/files/attributes';
import { join, nameOf, parentOf, type Path, ROOT } from '../../../base/path';
import { statIfThere } from '../../../store/store';
import type { Context } from '../../../cluster/context';
import type { RequestOf } from '../../../net/rpc/message';
import { SAMPLED_BYTES, toHomeNames, WRITTEN_SINCE_UNIQUE } from '../../../net/rpc/messages/home-names';
import { Unreachable } from '../../../net/rpc/unreachable';
import { isPlainCopy } from '../../../store/in-use';
import { isCopyName } from '../../replica/hidden-names';
import type { Replicas } from '../../replica/replicas';
import type { FileTokens } from '../files/file-tokens';
import { type StoreInodes, tickMsOf } from '../inodes';
import type { LockTokens } from '../locks/lock-tokens';
import { Digests } from './digests';

type Request = RequestOf<typeof toHomeNames.examine>;
const PROBE = { mode: TYPE_BITS.file | 0o600, uid: 0, gid: 0 };
const unlessUnreadable = ignoring('EACCES', 'ENOENT', 'ENOTDIR', 'EISDIR', 'ELOOP', 'ENXIO', 'EINVAL');

/** Answers a manager that is comparing files which several nodes have under one path. */
export function serveExaminations(
  context: Context,
  replicas: Pick<Replicas, 'store' | 'catalog' | 'disk' | 'peers'>,
  inodes: StoreInodes,
  tokens: FileTokens,
  lockTokens: Pick<LockTokens, 'recall'>,
): void {
  const { store } = replicas;
  const { clock, rpc } = context;
  const digests = new Digests(context, store);

  const look = async (path: Path) => {
    const askedAtWallMs = clock.wallMs();
    const stat = await statIfThere(store, path);
    const isQuiet = stat && inodes.wasQuietAt(stat, askedAtWallMs);
    return stat && { stat, isQuiet, attributes: inodes.attributesOf(stat, askedAtWallMs) };
  };

  /** Among equal files, one that is being written or has replicas ranks first, whatever their times say. */
  const precedenceOf = (ino: number) => {
    const copy = replicas.catalog.copies.get(ino);
    if (tokens.isOpenToWrite(ino)) return tokens.isWrittenSinceUnique(ino) ? WRITTEN_SINCE_UNIQUE : 3;
    return copy ? (copy.holders.length > 1 ? 2 : 1) : 0;
  };

  const examine = async (path: Path, { depth, isForChange = false }: Request, progress: () => void) => {
    let found = await look(path);
    // The change time vouches for a digest only once the disk's clock has moved on.
    if (found && !found.isQuiet && (depth === 'full' || isForChange)) {
      await sleep(clock, tickMsOf(found.stat) + 2);
      found = await look(path);
    }
    if (!found) return undefined;
    const { stat, attributes } = found;
    const { ino, generation, version } = attributes;
    // A handle that is kept only for a lock token must not pass for a writer's.
    await lockTokens.recall(ino);
    const described = { attributes, precedence: precedenceOf(ino) };
    if (depth === 'attributes' || tokens.isWrittenAlone(ino)) return described;
    const digest =
      depth === 'full' && typeOf(stat.mode) === 'file' && stat.size > SAMPLED_BYTES
        ? digests.ofWhole(path, `${ino} ${generation} ${version}`, isForChange, progress)
        : digests.ofSamples(path, stat);
    return { digest: await digest.catch(unlessUnreadable), ...described };
  };

  rpc.handle(toHomeNames.examine, async (request, call) => {
    const pacer = new Pacer(clock);
    const progress = () => {
      if (replicas.peers.isClosed) throw new FsError('ESTALE', 'the node is stopping');
      call.progress();
    };
    const files = [];
    for (const name of request.names) {
      files.push(await examine(join(request.directory, name), request, progress));
      call.progress();
      if (pacer.isDue()) await pacer.rest();
    }
    return { files };
  });

  rpc.handle(toHomeNames.checkCopy, async ({ path, provenCtimeNs }) => ({
    isPlainCopy: await isPlainCopy(store, clock, path, provenCtimeNs),
  }));

  // If the next home finds the file that this one has just made, the two have the same store.
  rpc.handle(toHomeNames.detectSharedStore, async ({ path, homes }, { progress }) => {
    if (parentOf(path) !== ROOT || !isCopyName(nameOf(path))) throw new FsError('EINVAL');
    const plain = replicas.disk.store;
    const made = await orElse(plain.create(path, PROBE, 'read'), (error: unknown) => codeOf(error));
    if (made === 'EEXIST') return { sharer: rpc.self };
    try {
      const [next, ...rest] = homes;
      return next === undefined
        ? {}
        : await rpc.call(next, toHomeNames.detectSharedStore, { path, homes: rest }, progress).catch(asStale);
    } finally {
      if (typeof made !== 'string') await lastly(plain.unlink(path), () => made.close());
    }
  });
}

/** The manager would take the next home's silence for this one's. */
function asStale(error: unknown): never {
  throw error instanceof Unreachable ? new FsError('ESTALE', error.detail) : error;
}
