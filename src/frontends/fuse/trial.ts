import { readSync } from 'node:fs';
import { mkdtemp, rmdir } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { codeOf } from '../../base/errors';
import { MAX_IO_BYTES } from '../../base/files/attributes';
import { fuseAddon } from './addon';
import { KernelMount } from './kernel-mount';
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
    const options = { mountPoint: folder, source: 'trial', nodes: [], warn: () => undefined };
    const kernelMount = await KernelMount.create(options);
    try {
      const request = Buffer.alloc(MAX_IO_BYTES);
      const { major, minor, features } = decodeArguments('init', request, readSync(kernelMount.connection, request));
      return { protocol: `${major}.${minor}`, hasPassthrough: (features & FEATURE.passthrough) !== 0n };
    } finally {
      await kernelMount.unmount().finally(() => kernelMount.close());
    }
  } finally {
    await rmdir(folder);
  }
}
