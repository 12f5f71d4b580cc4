import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { systemClock } from '#dist/base/clock.js';
import { openLocalStore } from '#dist/store/local-store.js';
import { nativeBackEnd } from '#dist/store/native-system.js';
import { portableSystem } from '#dist/store/portable-system.js';
import { need } from '../support/needs.mjs';

export const me = { uid: process.getuid(), gid: process.getgid() };
export const FILE = { ...me, mode: 0o100644 };
export const DIRECTORY = { ...me, mode: 0o040755 };
export const linkTo = (target) => ({ ...me, mode: 0o120777, target });

export const makeFolder = () => mkdtempSync(join(tmpdir(), 'fedfs-store-'));
/** Node's own `rm` cannot reach the end of the longest path. */
export const removeFolder = (dir) => void execFileSync('rm', ['-rf', '--', dir]);
export const countDescriptors = () => readdirSync('/proc/self/fd').length;

export function needAddon(context, walks = false) {
  try {
    return nativeBackEnd(walks);
  } catch {
    return need(context, false, 'the sys addon');
  }
}

/** By this clock every call takes a second. */
function racingClock() {
  let nowMs = 0;
  return { ...systemClock, nowMs: () => (nowMs += 1000) };
}

export const LOCAL_STORES = {
  native: (context, dir) => openLocalStore(dir, systemClock, needAddon(context)),
  'native, without openat2': (context, dir) => openLocalStore(dir, systemClock, needAddon(context, true)),
  'native, slow': (context, dir) => openLocalStore(dir, racingClock(), needAddon(context)),
  portable: (context, dir) => openLocalStore(dir, systemClock, portableSystem),
  'portable, slow': (context, dir) => openLocalStore(dir, racingClock(), portableSystem),
};

export async function using(opening, use) {
  const handle = await opening;
  try {
    return await use(handle);
  } finally {
    await handle.close();
  }
}

export const put = (store, path, text, file = FILE) =>
  using(store.create(path, file, 'write'), (open) => open.write(Buffer.from(text), 0));

export async function readText(file, offset = 0, length = 4096) {
  const buffer = Buffer.alloc(length, '?');
  return buffer.toString('latin1', 0, await file.read(buffer, offset));
}

export const get = (store, path) => using(store.open(path, 'read'), readText);

/** `{ name: type }` */
export const list = (store, path) =>
  using(store.openDirectory(path), async (directory) => {
    const { names, types } = await directory.read(Infinity);
    return Object.fromEntries(names.map((name, index) => [name, types[index]]));
  });
