import { type ByteMask, copySelected, runsOf } from '../../../base/files/byte-mask';
import { type Clock, Pacer } from '../../../base/clock';
import type { ReplicatedFile } from '../../replica/replicated-file';

export interface MaskedWrite {
  readonly operation: number;
  readonly offset: number;
  readonly mask: ByteMask;
  readonly data: Uint8Array;
}

/** Fills the gaps with what the file has, and writes once. Nobody else may write meanwhile. */
export async function writeMerged(file: ReplicatedFile, { operation, offset, mask, data }: MaskedWrite): Promise<void> {
  const merged = Buffer.alloc(data.length);
  await file.read(merged, offset);
  copySelected(mask, data, merged);
  await file.write(merged, offset, operation);
}

/** Never touches the gaps, which the kernel may be changing at any moment. For a file without copies. */
export async function writeRuns(
  file: ReplicatedFile,
  { offset, mask, data }: MaskedWrite,
  clock: Clock,
  progress: () => void,
): Promise<void> {
  const pacer = new Pacer(clock);
  for (const [start, end] of runsOf(mask, data.length)) {
    await file.write(data.subarray(start, end), offset + start);
    if (!pacer.isDue()) continue;
    progress();
    await pacer.rest();
  }
}
