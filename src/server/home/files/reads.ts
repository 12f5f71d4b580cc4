import { MAX_IO_BYTES } from '../../../base/files/attributes';
import type { Context } from '../../../cluster/context';
import { blocks } from '../../../net/rpc/messages/blocks';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import { releaseSlab } from '../../../net/transport/slabs';
import type { AdaptiveMigration } from '../copies/adaptive';
import type { FileReader } from './file-reader';
import type { FileTokens } from './file-tokens';
import type { HomeHandle, HomeHandles } from './handles';

const NO_DATA = new Uint8Array();

/** Serves reads of open files. This is where the bytes of a remote read leave the store. */
export function serveReads(
  { rpc, counters }: Context,
  tokens: FileTokens,
  handles: HomeHandles,
  reader: FileReader,
  adaptive: AdaptiveMigration | undefined,
): void {
  const read = async (handle: HomeHandle, offset: number, length: number) => {
    const data = await reader.read(handle.file, offset, length);
    adaptive?.note(handle.state.ino, handle.near, 'reads', data.length, 0);
    // The reply leaves in this turn, and from then on the transport keeps the buffer alive.
    if (handle.owner !== rpc.self) releaseSlab(data);
    return data;
  };

  rpc.handle(toHomeFiles.read, ({ handle: id, offset, length, wantsToken }, { from, progress }) => {
    const handle = handles.getFor(id, from, 'read');
    return handles.reading(handle, progress, async (file) => {
      if (!wantsToken) return { validMs: 0, data: await read(handle, offset, length) };
      // Attributes first: if another program writes in between, the data is newer than its version, never older.
      const { attributes, validMs, secondaries } = await reader.describeOpen(file, from);
      const data = await read(handle, offset, Math.min(length, Math.max(0, attributes.size - offset)));
      return { attributes, validMs, secondaries, data };
    });
  });

  // If other nodes have the block cached, the reader is sent to them, which spares this node's disk and link.
  rpc.handle(blocks.fetch, ({ handle: id, index, missed, mustSend }, { from, progress }) => {
    const handle = handles.getFor(id, from, 'read');
    return handles.reading(handle, progress, async (file) => {
      const { attributes, validMs, secondaries } = await reader.describeOpen(file, from);
      const { ino, size } = attributes;
      const offset = index * MAX_IO_BYTES;
      const length = Math.min(MAX_IO_BYTES, size - offset);
      const dataVersion = validMs > 0 ? tokens.blockHolders.dataVersionOf(attributes) : undefined;
      if (!dataVersion || length <= 0)
        return { attributes, validMs, secondaries, dataVersion, holders: [], data: NO_DATA };
      const holders = tokens.blockHolders.refer(ino, dataVersion, index, from, missed);
      if (mustSend || holders.length === 0)
        return { attributes, validMs, secondaries, dataVersion, holders: [], data: await read(handle, offset, length) };
      counters.referrals++;
      adaptive?.note(ino, handle.near, 'reads', length, 0);
      return { attributes, validMs, secondaries, dataVersion, holders, data: NO_DATA };
    });
  });

  rpc.handle(toHomeFiles.fstat, ({ handle }, { from, progress }) =>
    handles.reading(handles.get(handle, from), progress, (file) => reader.describeOpen(file, from)),
  );

  rpc.handle(toHomeFiles.seek, ({ handle, offset, target }, { from, progress }) =>
    handles.reading(handles.get(handle, from), progress, async (file) => ({ offset: await file.seek(offset, target) })),
  );
}
