import { typeOf } from '../core/attributes';
import { Pacer, sleep } from '../core/clock';
import { FsError, ignoring } from '../core/errors';
import { join, type Path } from '../core/path';
import type { RequestOf } from '../rpc/message';
import { SAMPLED_BYTES, toHomeNames } from '../rpc/messages/home-names';
import { isPlainCopy } from '../store/in-use';
import { statIfThere } from '../store/walk';
import { Digests } from './digests';
import { tickMsOf } from './inodes';
import type { HomeParts } from './parts';

type Request = RequestOf<typeof toHomeNames.examine>;
const unlessUnreadable = ignoring('EACCES', 'ENOENT', 'ENOTDIR', 'EISDIR', 'ELOOP', 'ENXIO', 'EINVAL');

/** Answers a manager that is comparing files which several nodes have under one path. */
export function serveExaminations({ context, store, inodes, tokens, replicas }: HomeParts): void {
  const { clock, rpc } = context;
  const digests = new Digests(context, store);

  const look = async (path: Path) => {
    const askedAtWallMs = clock.wallMs();
    const stat = await statIfThere(store, path);
    const isQuiet = stat && inodes.wasQuietAt(stat, askedAtWallMs);
    return stat && { stat, isQuiet, attributes: inodes.attributesOf(stat, askedAtWallMs) };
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
    const described = { attributes, isOpenToWrite: tokens.isOpenToWrite(ino) };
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
      if (replicas.partners.isClosed) throw new FsError('ESTALE', 'the node is stopping');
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
}
