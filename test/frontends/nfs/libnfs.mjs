import assert from 'node:assert/strict';
import { Program } from '../../support/cluster.mjs';

export function urlOf({ nfs, nfsPort }, path) {
  return `nfs://${nfs.split(':')[0]}${path}?version=3&nfsport=${nfsPort}&mountport=${nfsPort}`;
}

/** The output of one of libnfs's programs, which must succeed. */
export async function libnfs(program, ...args) {
  const { status, stdout, stderr } = await new Program(program, args).ended;
  assert.equal(status, 0, `${program}: ${stdout.slice(-500)}${stderr}`);
  return stdout;
}
