import { createHmac } from 'node:crypto';
import { lstatSync, mkdirSync, readdirSync, readFileSync, renameSync, rmdirSync, rmSync, writeFileSync } from 'node:fs';
import { hostname, tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { describeError, orNone, SetupError } from '../../base/errors';
import { formatAddress } from '../../base/host/address';
import { isRunning, type ProcessId, thisProcess } from '../../base/host/processes';
import type { Config, NodeConfig } from '../../config/config';

const NOTE = '.json';

interface Note extends ProcessId {
  readonly node: NodeConfig;
}

/**
 * The nodes on this host that have joined a federation, and so are not in its configuration. Through their notes a
 * process finds it when no listed node is up, and a listed node that restarts does not found a second one.
 */
export class JoinedNodeRegistry {
  private readonly folder: string;

  constructor({ name, nodes, secret }: Config) {
    const addresses = nodes.map((node) => [node.name, formatAddress(node.address)]);
    const federation = JSON.stringify([hostname(), process.getuid?.(), name, addresses]);
    const key = createHmac('sha256', secret).update(federation).digest('hex').slice(0, 24);
    this.folder = resolve(tmpdir(), `fedfs-joined-${key}`);
  }

  get hasNotes(): boolean {
    return this.notes().length > 0;
  }

  running(): Note[] {
    return this.notes().filter(isRunning);
  }

  /** The node's configuration as it last ran; `undefined` if it stopped in good order. */
  nodeNamed(name: string): NodeConfig | undefined {
    return this.notes().find(({ node }) => node.name === name)?.node;
  }

  /** Notes that this process is `node`. */
  add(node: NodeConfig): void {
    const note: Note = { node, ...thisProcess() };
    this.write(node.name + NOTE, (file) => {
      writeFileSync(`${file}.new`, JSON.stringify(note));
      renameSync(`${file}.new`, file);
    });
  }

  /** Makes an empty file for a detached node to log to. */
  makeLog(name: string): string {
    return this.write(`${name}.log`, (file) => writeFileSync(file, ''));
  }

  remove(name: string): void {
    try {
      if (!this.isOwn()) return;
      for (const ending of [NOTE, '.log']) rmSync(join(this.folder, name + ending), { force: true });
      rmdirSync(this.folder);
    } catch {
      // Other nodes have notes there.
    }
  }

  removeEnded(): void {
    for (const note of this.notes()) if (!isRunning(note)) this.remove(note.node.name);
  }

  private write(name: string, fill: (file: string) => void): string {
    const file = join(this.folder, name);
    try {
      mkdirSync(this.folder, { recursive: true, mode: 0o700 });
      if (!this.isOwn()) throw new Error('it belongs to another user');
      fill(file);
      return file;
    } catch (error) {
      const cause = describeError(error);
      throw new SetupError(`Cannot write in ${this.folder}: ${cause}; set TMPDIR to a writable directory.`);
    }
  }

  private isOwn(): boolean {
    const stats = lstatSync(this.folder, { throwIfNoEntry: false });
    return stats?.isDirectory() === true && stats.uid === process.getuid?.();
  }

  private notes(): Note[] {
    const read = (name: string) => orNone(() => [JSON.parse(readFileSync(join(this.folder, name), 'utf8')) as Note]);
    const names = orNone(() => (this.isOwn() ? readdirSync(this.folder) : []));
    return names.filter((name) => name.endsWith(NOTE)).flatMap(read);
  }
}

/** `config`, with `nodes` added or in place of those of their names. */
export function withNodes(config: Config, nodes: readonly NodeConfig[]): Config {
  const byName = new Map([...config.nodes, ...nodes].map((node) => [node.name, node]));
  return { ...config, nodes: [...byName.values()] };
}
