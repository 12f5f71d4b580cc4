import { FsError } from '../../../base/errors';
import { patiently } from '../../../cluster/timing';
import { toHomeHistory } from '../../../net/rpc/messages/history';
import type { HomeParts } from '../parts';

/** The source's writers wait for one such step at most. */
const MAX_STEP_BYTES = 64 << 20;

/** Copies between two open files of this store, so that the bytes need not travel, and a disk may share their blocks. */
export function serveRangeCopies({ context, handles, tokens }: HomeParts): void {
  context.rpc.handle(toHomeHistory.copyRange, async (request, { from, progress }) => {
    const { operation, offset, length } = request;
    const [source, target] = [handles.get(request.source, from), handles.get(request.handle, from)];
    if (source.access === 'write' || target.access === 'read') throw new FsError('EBADF');
    if (source.state.ino === target.state.ino) throw new FsError('EINVAL');
    const copy = () =>
      handles
        .checkOpen(target)
        .file.copyFrom(handles.checkOpen(source).file, offset, Math.min(length, MAX_STEP_BYTES), operation);
    const reading = (work: typeof copy) => tokens.reading(source.state.ino, from, work);
    const changing = (work: typeof copy) => tokens.changing(target.state.ino, from, work);
    // Gates are taken in the order of inode numbers.
    const [outer, inner] = source.state.ino < target.state.ino ? [reading, changing] : [changing, reading];
    const copying = outer(() => inner(copy));
    const count = await patiently(context, progress, copying);
    await handles.mounts.announceChange(target.state.ino, from);
    return { count };
  });
}
