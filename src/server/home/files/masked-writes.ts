import { type Clock, Pacer } from '../../../base/clock';
import { type ByteMask, copySelected, runsOf } from '../../../base/files/byte-mask';
import type { StoreFile } from '../../../store/store';

interface MaskedWrite {
  readonly offset: number;
  readonly mask: ByteMask;
  readonly data: Uint8Array;
}

/**
 * Writes the selected bytes. One write that fills the gaps with what the file has is far faster than one for each run,
 * but would undo what another program, or the kernel with passthrough, writes there meanwhile.
 */
export async function writeMasked(
  file: StoreFile,
  { offset, mask, data }: MaskedWrite,
  clock: Clock,
  progress: () => void,
): Promise<void> {
  if (await file.editIfAlone?.(offset, data.length, (bytes) => copySelected(mask, data, bytes))) return;
  const pacer = new Pacer(clock);
  for (const [start, end] of runsOf(mask, data.length)) {
    await file.write(data.subarray(start, end), offset + start);
    if (!pacer.isDue()) continue;
    progress();
    await pacer.rest();
  }
}
