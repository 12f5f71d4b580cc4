// Runs random sequences of calls on node:fs and on a federation, at the same absolute paths, and compares them.
import assert from 'node:assert/strict';
import { createReadStream, createWriteStream } from 'node:fs';
import promises from 'node:fs/promises';
import fc from 'fast-check';
import { makeScratch, removeScratch } from '../../support/cluster.mjs';
import { anyStep, describeStats, STEPS } from './steps.mjs';

const nodeFs = { ...promises, createReadStream, createWriteStream };

async function resultOf(step, side, args) {
  try {
    return { value: await step.run(side, ...args) };
  } catch (error) {
    if (error.code === undefined) throw error;
    const { code, errno, syscall, path, dest, message, name } = error;
    // The wording of a complaint about arguments changes between versions of Node.
    return { error: syscall ? { code, errno, syscall, path, dest, message, name } : { code, name } };
  }
}

async function snapshot(fs, path) {
  const stats = await fs.lstat(path);
  if (stats.isSymbolicLink()) return { ...describeStats(stats), target: await fs.readlink(path) };
  if (stats.isFile()) return { ...describeStats(stats), contents: await fs.readFile(path, 'latin1') };
  const entries = {};
  for (const name of await fs.readdir(path)) entries[name] = await snapshot(fs, `${path}/${name}`);
  return { ...describeStats(stats), entries };
}

/** Something of every kind, made through the members in turn. @returns two open files. */
async function furnish(root, fsOf) {
  await fsOf(0).mkdir(`${root}/d/e`, { recursive: true });
  await fsOf(1).writeFile(`${root}/f`, 'first file\n');
  await fsOf(2).writeFile(`${root}/d/f`, 'second file\n');
  await fsOf(3).symlink('d', `${root}/l`);
  await fsOf(0).symlink('f', `${root}/m`);
  return [await fsOf(2).open(`${root}/f`, 'r+'), await fsOf(3).open(`${root}/d/f`, 'a+')];
}

async function compareSequence(root, everyFs, firstMember, steps, outcomes) {
  const fsOf = (member) => everyFs[(firstMember + member) % everyFs.length];
  const at = (path) => `${root}/${path}`;
  const plain = { root, at, fs: nodeFs, handles: await furnish(root, () => nodeFs) };
  const handles = await furnish(root, fsOf);
  try {
    for (const [index, { method, member, args }] of steps.entries()) {
      const step = STEPS[method];
      if (step.skip?.(plain, ...args)) continue;
      const expected = await resultOf(step, plain, args);
      const actual = await resultOf(step, { root, at, fs: fsOf(member), handles }, args);
      if (expected.error && actual.error && step.isUnorderedFailure?.(plain, expected.error, ...args)) return;
      assert.deepEqual({ index, method, ...actual }, { index, method, ...expected });
      outcomes.add(`${method} ${actual.error ? 'failed' : 'succeeded'}`);
    }
    const tree = await snapshot(nodeFs, root);
    for (const fs of everyFs) assert.deepEqual(await snapshot(fs, root), tree);
  } finally {
    await Promise.all([...plain.handles, ...handles].map((handle) => handle.close()));
  }
}

/**
 * A failure prints its seed and its shortest sequence.
 * @returns what was seen, as "METHOD succeeded" and "METHOD failed".
 */
export async function compareWithNode(everyFs, { seed, numRuns }) {
  const scratch = makeScratch();
  const outcomes = new Set();
  let count = 0;
  const sequences = fc.array(anyStep, { maxLength: 60, size: 'max' });
  const property = fc.asyncProperty(fc.nat(3), sequences, (firstMember, steps) =>
    compareSequence(`${scratch}/${count++}`, everyFs, firstMember, steps, outcomes),
  );
  try {
    await fc.assert(property, { seed, numRuns });
  } finally {
    removeScratch(scratch);
  }
  return outcomes;
}
