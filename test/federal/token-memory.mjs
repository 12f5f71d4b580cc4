// Prints the bytes that each read token takes at its home and at its holder, and that its name takes there and at its
// manager: each in use, and idle.
import { randomInt } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { systemClock } from '#dist/base/clock.js';
import { NameIndex } from '#dist/base/name-sets/name-index.js';
import { shrinkAll, shrinkWhenIdle } from '#dist/base/shrinking.js';
import { FileRecords } from '#dist/federal/cache/file-records.js';
import { DirectoryToken } from '#dist/federal/names/directory-token.js';
import { ReadTokens } from '#dist/server/home/files/read-tokens.js';

const FILES = 100_000;
const FILES_PER_DIRECTORY = 100;
const FIRST_INO = 2 ** 41;
const ignore = () => undefined;
const kept = [];

async function usedBytes() {
  // A weak reference holds until the turn ends, and buffers are freed a turn after their collection.
  for (let round = 0; round < 3; round++) await nextTurn().then(() => globalThis.gc());
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

async function bytesForEach(fill) {
  const before = await usedBytes();
  kept.push(fill());
  const grown = async () => Math.round(((await usedBytes()) - before) / FILES);
  const inUse = await grown();
  await shrinkAll(systemClock);
  return { inUse, idle: await grown() };
}

function home() {
  const leases = { leaseMs: 1000, mayGrant: () => true };
  const context = { config: { policies: [] }, leases, random: { fraction: () => 0 }, rpc: { handle: ignore } };
  const tokens = new ReadTokens(context, { onFiles: ignore, watchFile: ignore }, ignore);
  for (let index = 0; index < FILES; index++) tokens.grant(FIRST_INO + index, 2, { nlink: 1 }, '/file');
  return tokens;
}

/** As on ext4: generations are random, and so are the sizes and the low digits of the times. */
function holder() {
  const records = new FileRecords({});
  const small = { mode: 0o100644, nlink: 1, uid: 1000, gid: 1000, rdev: 0 };
  for (let index = 0; index < FILES; index++) {
    const ns = 10n ** 18n + BigInt(index * 1e6 + randomInt(1e6));
    const size = randomInt(200_000);
    const own = {
      generation: randomInt(2 ** 32),
      version: Number(ns % 2n ** 52n),
      size,
      blocks: 8 * Math.ceil(size / 4096),
    };
    const times = { atimeNs: ns, mtimeNs: ns, ctimeNs: ns, birthtimeNs: ns };
    records.put({ attributes: { ino: FIRST_INO + index, ...small, ...own, ...times }, tokenId: index + 1 }, 1);
  }
  return records;
}

const binding = { type: 'file', homes: [1], collides: false };

/** Calls `make` with the names of each directory, and the number of its first file. */
function directories(make) {
  const all = Array.from({ length: FILES / FILES_PER_DIRECTORY }, (_, directory) => {
    const first = directory * FILES_PER_DIRECTORY;
    const nameOf = (_, index) => `sample-${String(first + index).padStart(9, '0')}.dat`;
    return make(Array.from({ length: FILES_PER_DIRECTORY }, nameOf), first);
  });
  const owner = { shrinkables: () => all.flatMap((each) => [...(each.shrinkables?.() ?? [each])]) };
  shrinkWhenIdle(owner);
  return owner;
}

function heldNames(names, first) {
  const token = new DirectoryToken(`/set/${first}`, 1, {});
  token.setPage(0, { entries: names.map((name, index) => ({ name, cookie: index + 3, binding })), isLast: true });
  names.forEach((name, index) => token.setTicket(name, (first + index) * (2 ** 21 + 1)));
  return token;
}

function managedNames(names) {
  const index = new NameIndex();
  for (const name of names) index.set(Buffer.from(name).toString('latin1'), binding);
  return index;
}

console.log(
  JSON.stringify({
    home: await bytesForEach(home),
    holder: await bytesForEach(holder),
    heldName: await bytesForEach(() => directories(heldNames)),
    managedName: await bytesForEach(() => directories(managedNames)),
  }),
);
