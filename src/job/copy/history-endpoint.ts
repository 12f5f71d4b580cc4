import { currentCaller } from '../../frontends/library/caller';
import type { Client } from '../client/client';
import { TYPE_BITS } from '../../base/files/attributes';
import { FsError } from '../../base/errors';
import { nameOf, parentOf, type Path, ROOT, toBytes, toEscapedText } from '../../base/path';
import { nsOf } from '../../base/clock';
import { using } from '../../base/tasks';
import type { Entry } from '../../federal/file-system';
import type { PastFile, PastTree } from '../../policies/history/past';
import type { Versions } from '../../policies/history/versions';
import { FederationEndpoint, readerOf } from './federation-endpoint';
import type { EndpointStat, EndpointNames, CopyReader, CopyEndpoint } from './endpoint';

function readOnly(): Promise<never> {
  return Promise.reject(new FsError('EROFS'));
}

/** The tree as it was, as the source of a copy. */
export class HistoryEndpoint implements CopyEndpoint {
  readonly names: EndpointNames;
  readonly show = toEscapedText;
  readonly create = readOnly;
  private readonly live: FederationEndpoint;
  private readonly versions: Versions;
  private readonly entries = new Map<Path, Pick<Entry, 'name' | 'type'>[]>();

  constructor(
    client: Client,
    private readonly past: PastTree,
    private readonly timeMs: number,
  ) {
    this.live = new FederationEndpoint(client);
    this.versions = client.service.history.versions(client.caller);
    for (const [path, { type }] of past.files) {
      const siblings = this.entries.get(parentOf(path)) ?? [];
      if (path !== ROOT) siblings.push({ name: nameOf(path), type });
      this.entries.set(parentOf(path), siblings);
    }
    const { names } = this.live;
    this.names = {
      readlink: async (path) => {
        const { livePath } = this.at(path);
        if (livePath) return names.readlink(livePath);
        return toBytes(await using(this.open(path), (link) => link.read(0, link.metadata.size)));
      },
      listXattrs: async (path, scope) => {
        const { livePath, version } = this.at(path);
        if (version) return this.versions.listXattrs(version);
        return livePath ? names.listXattrs(livePath, scope) : [];
      },
      getXattr: (path, key) => {
        const { livePath = path, version } = this.at(path);
        return version ? this.versions.getXattr(version, key) : names.getXattr(livePath, key);
      },
      ...{ make: readOnly, link: readOnly, rename: readOnly, unlink: readOnly },
      ...{ setAttributes: readOnly, setXattr: readOnly, syncDirectory: readOnly },
    };
  }

  warningOn(path: Path): string | undefined {
    return this.live.warningOn(path);
  }

  async stat(path: Path): Promise<EndpointStat> {
    const { type, livePath, version } = this.at(path);
    if (livePath) return this.live.stat(livePath);
    const identity = { id: path, ino: 0, nlink: 1 };
    if (version) {
      const attributes = await this.versions.stat(version);
      return { ...attributes, ...identity, mode: TYPE_BITS[type] | (attributes.mode & 0o777) };
    }
    // History does not record a deleted directory's mode, so its copy is the caller's alone.
    const { uid, gid } = currentCaller();
    const timeNs = nsOf(this.timeMs);
    const times = { atimeNs: timeNs, mtimeNs: timeNs, ctimeNs: timeNs, birthtimeNs: 0n };
    return { mode: TYPE_BITS.directory | 0o700, uid, gid, rdev: 0, size: 0, blocks: 0, ...identity, ...times };
  }

  async *list(path: Path): ReturnType<CopyEndpoint['list']> {
    const { livePath } = this.at(path);
    // Fails if the caller may not list it.
    if (livePath) await this.live.names.list(livePath, 0, { partial: true });
    yield this.entries.get(path) ?? [];
  }

  async open(path: Path): Promise<CopyReader> {
    const { livePath = path, version } = this.at(path);
    return version ? readerOf(await this.versions.openPlaced(version)) : this.live.open(livePath);
  }

  private at(path: Path): PastFile {
    const file = this.past.files.get(path);
    if (!file) throw new FsError('ENOENT', 'nothing is known to have been there at that time');
    return file;
  }
}
