import assert from 'node:assert';
import { constants } from 'node:fs';
import { orElse } from '../../base/awaitable';
import { Pacer, systemClock } from '../../base/clock';
import { FsError } from '../../base/errors';
import { type NewFile, PERMISSION_MASK, TYPE_BITS } from '../../base/files/attributes';
import { extentsOf } from '../../base/files/extents';
import type { Bytes } from '../../base/path';
import type { OpenFile } from '../../federal/file-system';
import { closingAfter, FileDescription, type OpenDescription, openDescription } from './open-files/description';
import { readAhead } from './open-files/read-ahead';
import type { Tree } from './resolve';

const { COPYFILE_EXCL, COPYFILE_FICLONE_FORCE, O_CREAT, O_EXCL, O_RDONLY, O_WRONLY } = constants;

async function copyContents(source: OpenFile, target: OpenFile): Promise<void> {
  const pacer = new Pacer(systemClock);
  let offset = 0;
  for await (const [start, end] of extentsOf(source, source.attributes)) {
    offset = start;
    for await (const data of readAhead((at, length) => source.read(at, length), start, end)) {
      await target.write(data, offset);
      offset += data.length;
      if (pacer.isDue()) await pacer.rest();
    }
    // The source has shrunk meanwhile.
    if (offset < end) return;
  }
  if (offset < source.attributes.size) await target.setAttributes({ size: source.attributes.size });
}

/** Keeps holes and permissions. A failure leaves no partial copy, and spares a target that it has not yet touched. */
export async function copyFile(fileSystem: Tree, from: Bytes, to: Bytes, copyMode: number, owner: NewFile) {
  const copy = async (source: OpenDescription) => {
    const mode = source.attributes.mode & PERMISSION_MASK;
    const flags = O_WRONLY | O_CREAT | (copyMode & COPYFILE_EXCL ? O_EXCL : 0);
    const target = await openDescription(fileSystem, to, flags, { ...owner, mode: TYPE_BITS.file | mode });
    assert(target instanceof FileDescription, 'only a file opens for writing');
    const { file, path } = target;
    let isSpoiled = file.created;
    const fill = async () => {
      if (file.attributes.ino === source.attributes.ino) return;
      if (!(source instanceof FileDescription)) throw new FsError('EISDIR');
      if (copyMode & COPYFILE_FICLONE_FORCE) throw new FsError('ENOTSUP');
      if (!file.created) {
        await file.setAttributes({ mode });
        await file.setAttributes({ size: 0 });
        isSpoiled = true;
      }
      await copyContents(source.file, file);
    };
    try {
      await closingAfter(fill(), () => file.close());
    } catch (error) {
      if (isSpoiled) await orElse(fileSystem.unlink(path), () => undefined);
      throw error;
    }
  };
  const source = await openDescription(fileSystem, from, O_RDONLY);
  await closingAfter(copy(source), () => source.close());
}
