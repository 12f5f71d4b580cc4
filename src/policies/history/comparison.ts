import { type Comparable, ContentsComparer } from '../../base/files/contents-comparer';
import { asNoAnswer, ignoring } from '../../base/errors';
import type { Path } from '../../base/path';
import type { FileSystem, OpenFile } from '../../federal/file-system';
import type { Context } from '../../cluster/context';
import { toHomeFiles } from '../../net/rpc/messages/home-files';

/** Compares a live file with the version at `storedAt`, byte for byte. Where they share a home, the bytes stay there. */
export async function hasSameBytes(
  { rpc }: Pick<Context, 'rpc'>,
  tree: FileSystem,
  { file, path }: { readonly file?: OpenFile | undefined; readonly path?: Path | undefined },
  storedAt: Path,
): Promise<boolean> {
  const version = file && (await tree.open(storedAt, { access: 'read' }).catch(ignoring('ENOENT', 'EACCES')));
  if (!file || !version) return false;
  try {
    if (path !== undefined && file.home === version.home) {
      const [one, other] = [
        { path, ino: file.attributes.ino },
        { path: storedAt, ino: version.attributes.ino },
      ];
      const reply = await rpc.call(file.home, toHomeFiles.compare, { one, other }).catch(asNoAnswer);
      if (reply) return reply.areEqual;
    }
    return await new ContentsComparer().areEqual(comparable(version), comparable(file), () => undefined);
  } finally {
    await version.close();
  }
}

function comparable(file: OpenFile): Comparable {
  return {
    metadata: file.attributes,
    read: (offset, length) => file.read(offset, length),
    seek: (offset, target) => file.seek(offset, target),
  };
}
