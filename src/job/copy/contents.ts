import { extentsOf } from '../../base/files/extents';
import { MAX_IO_BYTES } from '../../base/files/attributes';
import { FsError } from '../../base/errors';
import { TaskGroup } from '../../base/tasks';
import { Semaphore } from '../../base/locks';
import type { CopyReader, CopyWriter } from './endpoint';

/** Over all files, which bounds the memory of a copy. */
const PIECES_IN_FLIGHT = 16;
const SMALL_FILE_BYTES = 64 << 10;

type OnCopied = (bytes: number) => void;

export class ContentsCopier {
  private readonly slots = new Semaphore(PIECES_IN_FLIGHT);

  constructor(private readonly signal: AbortSignal) {}

  /** Copies as many bytes as the file had on opening, and keeps its holes. */
  async copy(reader: CopyReader, writer: CopyWriter, onCopied: OnCopied): Promise<void> {
    const { size } = reader.metadata;
    if (size === 0) return this.copyUnsized(reader, writer, onCopied);
    let reached = 0;
    let holeBytes = size;
    const copyPiece = async (offset: number, length: number) => {
      const data = await reader.read(offset, length);
      if (data.length < length) throw new FsError('EAGAIN', 'it shrank while it was being copied');
      await writer.write(data, offset);
      onCopied(length);
    };
    await TaskGroup.of(async (group) => {
      for await (const [start, end] of extentsOf(reader, reader.metadata)) {
        for (let offset = start; offset < end; offset += MAX_IO_BYTES) {
          this.signal.throwIfAborted();
          const task = () => copyPiece(offset, Math.min(MAX_IO_BYTES, end - offset));
          await (size <= SMALL_FILE_BYTES ? task() : group.start(this.slots, task));
        }
        reached = end;
        holeBytes -= end - start;
      }
    });
    if (reached < size) await writer.setAttributes({ size });
    onCopied(holeBytes);
  }

  /** Files in /proc and the like have contents, but give their size as 0. */
  private async copyUnsized(reader: CopyReader, writer: CopyWriter, onCopied: OnCopied): Promise<void> {
    for (let offset = 0; ; offset += SMALL_FILE_BYTES) {
      this.signal.throwIfAborted();
      const data = await reader.read(offset, SMALL_FILE_BYTES);
      if (data.length > 0) await writer.write(data, offset);
      onCopied(data.length);
      if (data.length < SMALL_FILE_BYTES) return;
    }
  }
}

/** Call when a file has been read. @throws EAGAIN if it has changed since it was opened, other than by growing. */
export async function checkAtRest(reader: CopyReader): Promise<'unchanged' | 'grown'> {
  const [before, now] = [reader.metadata, await reader.stat()];
  if (now.size > before.size) return 'grown';
  if (now.size < before.size || now.mtimeNs !== before.mtimeNs)
    throw new FsError('EAGAIN', 'it changed while it was being copied');
  return 'unchanged';
}
