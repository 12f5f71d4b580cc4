import { readSync } from 'node:fs';
import { mkdtemp, rmdir } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MAX_IO_BYTES } from '../../base/files/attributes';
import { codeOf } from '../../base/errors';
import { fuseAddon } from './addon';
import { Attachment } from './attachment';
import { FEATURE } from './protocol';
import { decodeArguments } from './requests';

export interface KernelOffer {
  readonly protocol: string;
  readonly hasPassthrough: boolean;
}

/**
 * Mounts on a folder of its own, for just long enough to hear the kernel's first request.
 * @throws an error whose message gives the cause and the remedy.
 */
export async function tryMounting(): Promise<KernelOffer> {
  fuseAddon();
  const folder = await mkdtemp(join(tmpdir(), 'fedfs-trial-')).catch((error: unknown) => {
    throw new Error(`no folder can be made in ${tmpdir()} (${codeOf(error)}), so set TMPDIR to another`);
  });
  try {
    const attachment = await Attachment.create({
      mountPoint: folder,
      source: 'trial',
      nodes: [],
      warn: () => undefined,
    });
    try {
      const request = Buffer.alloc(MAX_IO_BYTES);
      const { major, minor, features } = decodeArguments('init', request, readSync(attachment.connection, request));
      return { protocol: `${major}.${minor}`, hasPassthrough: (features & FEATURE.passthrough) !== 0n };
    } finally {
      await attachment.unmount().finally(() => attachment.close());
    }
  } finally {
    await rmdir(folder);
  }
}
