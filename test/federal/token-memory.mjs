// Prints the bytes that each read token takes at its home and at its holder, and that its name takes there.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { FileRecords } from '#dist/federal/cache/file-records.js';
import { DirectoryToken } from '#dist/federal/names/directory-token.js';
import { ReadTokens } from '#dist/server/home/files/read-tokens.js';

const FILES = 200_000;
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
  return Math.round(((await usedBytes()) - before) / FILES);
}

function home() {
  const leases = { leaseMs: 1000, mayGrant: () => true };
  const context = { config: { policies: [] }, leases, random: { fraction: () => 0 }, rpc: { handle: ignore } };
  const tokens = new ReadTokens(context, { onFiles: ignore, watchFile: ignore }, ignore);
  for (let index = 0; index < FILES; index++) tokens.grant(FIRST_INO + index, 2, { nlink: 1 }, '/file');
  return tokens;
}

function holder() {
  const records = new FileRecords({});
  const small = { generation: 1, mode: 0o100644, nlink: 1, uid: 0, gid: 0, rdev: 0, size: 100, blocks: 8 };
  for (let index = 0; index < FILES; index++) {
    const ns = 10n ** 18n + BigInt(index);
    const times = { atimeNs: ns, mtimeNs: ns, ctimeNs: ns, birthtimeNs: ns };
    records.put({ attributes: { ino: FIRST_INO + index, version: index, ...small, ...times }, tokenId: index + 1 }, 1);
  }
  return records;
}

function name() {
  const binding = { type: 'file', homes: [1], collides: false };
  return Array.from({ length: FILES / FILES_PER_DIRECTORY }, (_, directory) => {
    const token = new DirectoryToken(`/set/${directory}`, 1, {});
    const entries = Array.from({ length: FILES_PER_DIRECTORY }, (_, index) => {
      const number = String(directory * FILES_PER_DIRECTORY + index).padStart(9, '0');
      return { name: `sample-${number}.dat`, cookie: index + 3, binding };
    });
    token.setPage(0, { entries, isLast: true });
    for (const entry of entries) token.setTicket(entry.name, 2 ** 40);
    return token;
  });
}

console.log(
  JSON.stringify({
    home: await bytesForEach(home),
    holder: await bytesForEach(holder),
    name: await bytesForEach(name),
  }),
);
