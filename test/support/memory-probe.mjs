// Measures what a process keeps. Loaded into a node with `PROBE_ENV`, it prints that on SIGUSR2.
import v8 from 'node:v8';
import vm from 'node:vm';
import { isMainThread } from 'node:worker_threads';
import { eventually } from './cluster.mjs';

export const PROBE_ENV = { NODE_OPTIONS: `--import=${import.meta.url}`, FEDFS_MEMORY_PROBE: '1' };

/** The live bytes on this thread's heap. Compiled code is left out, since it grows for a long time. */
export function retainedBytes() {
  v8.setFlagsFromString('--expose-gc');
  const collect = vm.runInNewContext('gc');
  collect();
  collect();
  const code = v8.getHeapCodeStatistics();
  return process.memoryUsage().heapUsed - code.code_and_metadata_size - code.bytecode_and_metadata_size;
}

/** @param node A node of cluster.mjs. */
export async function retainedBy({ program }) {
  program.stdout = '';
  program.child.kill('SIGUSR2');
  return Number(await eventually(() => /^retained (\d+)\n/m.exec(program.stdout)?.[1]));
}

if (process.env.FEDFS_MEMORY_PROBE && isMainThread)
  process.on('SIGUSR2', () => console.log(`retained ${retainedBytes()}`));
