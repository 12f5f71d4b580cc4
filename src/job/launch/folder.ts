// A launched federation's private folder has the same path on every host, so that one FEDFS_CONFIG serves them all.
// Hosts may or may not share it, so it names the one process that is to remove it.
import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { hostname, tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import type { Config } from '../../config/config';
import { formatConfig } from '../../config/write';
import { describeError, SetupError } from '../../base/errors';
import { isRunning, type ProcessId, thisProcess } from '../../base/host/processes';

const FILES = { config: 'config.json', secret: 'secret', record: 'launch.json', log: 'log', owner: 'owner.json' };
const NODE_FILE = /\.(socket|process|part)$/;
const TMPDIR_REMEDY = 'set TMPDIR to a writable directory';

export function fileIn(folder: string, file: keyof typeof FILES): string {
  return join(folder, FILES[file]);
}

export function nodeFileIn(folder: string, name: string, kind: 'socket' | 'process'): string {
  return join(folder, `${name}.${kind}`);
}

/** A new folder that only this user can enter. */
export function makeFolder(): string {
  try {
    const folder = fs.mkdtempSync(resolve(tmpdir(), 'fedfs-'));
    claimFolder(folder);
    return folder;
  } catch (error) {
    throw new SetupError(`Cannot make a folder in ${tmpdir()}: ${describeError(error)}; ${TMPDIR_REMEDY}.`);
  }
}

/** Makes the launcher's folder on this host too, unless it is here already. */
export function mirrorFolder(folder: string): void {
  try {
    if (fs.mkdirSync(folder, { recursive: true, mode: 0o700 }) !== undefined) claimFolder(folder);
  } catch (error) {
    throw new SetupError(`Cannot make a folder in ${dirname(folder)}: ${describeError(error)}; ${TMPDIR_REMEDY}.`);
  }
  checkPrivate(folder);
}

/** @throws unless the folder is this user's alone. */
export function checkPrivate(folder: string): void {
  const stats = fs.lstatSync(folder);
  if (stats.isDirectory() && stats.uid === process.getuid?.() && (stats.mode & 0o077) === 0) return;
  throw new SetupError(`${folder} is open to another user; set TMPDIR to a directory of your own.`);
}

export function claimFolder(folder: string): void {
  writePrivate(fileIn(folder, 'owner'), JSON.stringify(thisProcess()));
}

export function saveConfig(folder: string, config: Config): void {
  if (fs.existsSync(fileIn(folder, 'config'))) return;
  try {
    writePrivate(fileIn(folder, 'secret'), config.secret);
    writePrivate(fileIn(folder, 'config'), formatConfig(config, fileIn(folder, 'secret')));
  } catch (error) {
    throw new SetupError(`Cannot write in ${folder}: ${describeError(error)}; ${TMPDIR_REMEDY}.`);
  }
}

/** Whole or not at all, since a host's nodes may write it at once. */
export function writePrivate(file: string, content: string | Uint8Array): void {
  const part = `${file}.${randomUUID()}.part`;
  fs.writeFileSync(part, content, { mode: 0o600 });
  fs.renameSync(part, file);
}

/** Removes the folder if this process owns it, or its owner was on this host and has ended. */
export function leaveFolder(folder: string): void {
  try {
    checkPrivate(folder);
    const owner = JSON.parse(fs.readFileSync(fileIn(folder, 'owner'), 'utf8')) as ProcessId;
    if (owner.host !== hostname() || (owner.pid !== process.pid && isRunning(owner))) return;
    const nodeFiles = fs.readdirSync(folder).filter((name) => NODE_FILE.test(name));
    for (const name of [...nodeFiles, ...Object.values(FILES)]) fs.rmSync(join(folder, name), { force: true });
    fs.rmdirSync(folder);
  } catch {
    // Another process was first, or the user keeps something of their own in it.
  }
}
