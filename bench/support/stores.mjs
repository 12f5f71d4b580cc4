import fs from 'node:fs';
import path from 'node:path';
import { makeScratch, removeScratch } from '../../test/support/cluster.mjs';

export const MIB = 1 << 20;
const FAN_OUT = 100;

const SHAPES = {
  flat: () => '',
  tree: (index) => `run-${Math.floor(index / FAN_OUT ** 2)}/step-${Math.floor(index / FAN_OUT) % FAN_OUT}`,
};

const nameOf = (index) => `sample-${String(index).padStart(9, '0')}.dat`;

export const pathInTree = (index) => `${SHAPES.tree(index)}/${nameOf(index)}`;

let folder = process.env.FEDFS_BENCH_STORES;

/** The large stores take longer to make than to measure, so they can be kept between runs. */
function sharedFolder() {
  if (!folder) {
    folder = makeScratch();
    process.once('exit', () => removeScratch(folder));
  }
  return folder;
}

/** Either `flat` in `top`, or as a `tree` with 100 in a directory. */
export function makeEmptyFiles(top, shape, count) {
  for (let index = 0; index < count; index++) {
    const directory = `${top}/${SHAPES[shape](index)}`;
    if (index % FAN_OUT === 0) fs.mkdirSync(directory, { recursive: true });
    fs.closeSync(fs.openSync(`${directory}/${nameOf(index)}`, 'w'));
  }
}

/** A directory with `count` empty files. Only read it. */
export function largeStore(shape, count) {
  const store = path.resolve(sharedFolder(), `${shape}-${count}`);
  if (fs.existsSync(store)) return store;
  const unfinished = `${store}.unfinished`;
  makeEmptyFiles(unfinished, shape, count);
  fs.renameSync(unfinished, store);
  return store;
}

/** Writes `mebibytes` through an `fs` of either kind. */
export async function writeLarge(someFs, file, mebibytes) {
  const chunk = Buffer.alloc(MIB, 'FedFS');
  const handle = await someFs.open(file, 'w');
  try {
    for (let written = 0; written < mebibytes; written++) await handle.write(chunk);
  } finally {
    await handle.close();
  }
}

/** Reads all of a file that `writeLarge` wrote. */
export async function readLarge(someFs, file, mebibytes) {
  const chunk = Buffer.alloc(MIB);
  const handle = await someFs.open(file);
  try {
    let bytes = 0;
    for (let bytesRead = MIB; bytesRead > 0; bytes += bytesRead) ({ bytesRead } = await handle.read(chunk, 0, MIB));
    if (bytes !== mebibytes * MIB) throw new Error(`${file} gave ${bytes} bytes in place of ${mebibytes} MiB.`);
  } finally {
    await handle.close();
  }
}

/** Writes `count` files of 4 KiB under a new directory, 100 to a subdirectory. */
export async function writeSmallFiles(someFs, top, count) {
  const data = Buffer.alloc(4096, 'FedFS');
  for (let first = 0; first < count; first += FAN_OUT) {
    const directory = `${top}/${SHAPES.tree(first)}`;
    await someFs.mkdir(directory, { recursive: true });
    const names = Array.from({ length: Math.min(FAN_OUT, count - first) }, (_, index) => nameOf(first + index));
    await Promise.all(names.map((name) => someFs.writeFile(`${directory}/${name}`, data)));
  }
}
