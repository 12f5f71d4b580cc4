import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { freemem } from 'node:os';
import { compile } from '../support/peer.mjs';
import { MIB } from '../support/stores.mjs';

/** Runs `work` while up to `mebibytes` of free memory are kept from a virtual machine's host; see hold-memory.c. */
export async function holdingMemory(mebibytes, work) {
  if (!mebibytes) return work();
  const amount = Math.min(mebibytes, Math.floor(freemem() / MIB / 2));
  const program = compile(new URL('hold-memory.c', import.meta.url));
  const holder = spawn(program, [String(amount)], { stdio: ['pipe', 'pipe', 'inherit'] });
  try {
    await once(holder.stdout, 'readable');
    if (holder.stdout.read() === null) throw new Error(`hold-memory ended before it held ${amount} MiB`);
    return await work();
  } finally {
    holder.stdin.destroy();
    holder.stdout.destroy();
  }
}
