// A large read over soft-RoCE, against what the device alone can do. Both run in the guest.
import { fileURLToPath } from 'node:url';
import { Program } from '../test/support/cluster.mjs';
import { IN_VM } from '../test/support/guest.mjs';
import { rowOf } from './support/figures.mjs';

const PROGRAM = fileURLToPath(new URL('programs/rdma-read.mjs', import.meta.url));
const FULL = { fileMib: 64, turns: 5, seconds: 35 };
const QUICK = { fileMib: 4, turns: 1 };
const TARGET = 0.7;

export async function run({ quick }) {
  const command = [process.execPath, PROGRAM, JSON.stringify(quick ? QUICK : FULL)];
  const { status, stdout, stderr } = await new Program(IN_VM, ['--timeout', '900', ...command]).ended;
  if (status !== 0) throw new Error(`The guest ended with ${status}: ${stderr}`);
  const { fedfs, device } = JSON.parse(stdout);
  const against = { peerName: '`ib_read_bw`', peerSamples: device.rate, target: TARGET, headline: true };
  return [rowOf({ name: 'RDMA, in the guest: read a remote file', unit: 'MiB/s', samples: fedfs.rate, ...against })];
}
