// Measures what a process keeps. Loaded into a node with `PROBE_ENV`, it prints that on SIGUSR2.
import { json } from 'node:stream/consumers';
import v8 from 'node:v8';
import { isMainThread } from 'node:worker_threads';
import { eventually } from './cluster.mjs';

export const PROBE_ENV = { NODE_OPTIONS: `--import=${import.meta.url}`, FEDFS_MEMORY_PROBE: '1' };

/** Compiled code grows for a long time, and the buffers of a simulation are its disks. */
const LEFT_OUT = ['code', 'hidden', 'native'];

/** The bytes of the objects that are alive on this thread's heap. */
export async function retainedBytes() {
  const { snapshot, nodes } = await json(v8.getHeapSnapshot());
  const {
    node_fields: fields,
    node_types: [types],
  } = snapshot.meta;
  const [typeAt, sizeAt] = ['type', 'self_size'].map((field) => fields.indexOf(field));
  let bytes = 0;
  for (let at = 0; at < nodes.length; at += fields.length)
    if (!LEFT_OUT.includes(types[nodes[at + typeAt]])) bytes += nodes[at + sizeAt];
  return bytes;
}

/** @param node A node of cluster.mjs. */
export async function retainedBy({ program }) {
  program.stdout = '';
  program.child.kill('SIGUSR2');
  return Number(await eventually(() => /^retained (\d+)\n/m.exec(program.stdout)?.[1]));
}

if (process.env.FEDFS_MEMORY_PROBE && isMainThread)
  process.on('SIGUSR2', async () => console.log(`retained ${await retainedBytes()}`));
