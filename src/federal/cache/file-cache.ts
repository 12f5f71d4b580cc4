// This folder is what a process caches of other nodes' files, under read tokens from their homes: attributes
// (file-records.ts), contents (cached-data.ts) and the right to open them (cached-opens.ts). This file holds the tokens:
// it takes them in, says which may be used, and gives them up.
import { FsError } from '../../base/errors';
import { type Attributes, isSameFile, isUniqueVersion } from '../../base/files/attributes';
import { nameOf, parentOf, type Path } from '../../base/path';
import { allOf } from '../../base/tasks';
import type { Context } from '../../cluster/context';
import { patiently } from '../../cluster/timing';
import type { Binding, ReadToken } from '../../net/rpc/messages/fields';
import { MAX_TOKENS_AT_ONCE, toHolder } from '../../net/rpc/messages/holder';
import { NO_TOKEN, toHomeFiles } from '../../net/rpc/messages/home-files';
import { toSecondary } from '../../net/rpc/messages/replicas';
import type { NodeId } from '../../net/rpc/rpc';
import { WriteBehind } from '../data/write-behind';
import type { DirectoryTable } from '../names/directory-table';
import { CachedData } from './cached-data';
import { CachedOpens } from './cached-opens';
import { type AttributesAnswer, type CachedFile, FileRecords } from './file-records';
import type { Watchers } from './watchers';

/** About 170 MiB. */
const MAX_FILES = 1_500_000;
const EVENT_SLOTS = 1024;

/** Until when an answer holds, and the file if it is one to cache. */
interface Admitted {
  readonly untilMs: number;
  readonly file?: CachedFile;
}

const REFUSED: Admitted = { untilMs: -Infinity };

/** What is cached of the remote file at one path. Take it before a request, and give it the answer. */
export interface CacheEntry {
  readonly file: CachedFile | undefined;
  /** There is a file, which can be used again once the lease with this home has been renewed. */
  readonly lapsedHome: NodeId | undefined;
  /** Whether the path has led to one file ever since this was taken, so that an answer can be found again by it. */
  isBound(): boolean;
  admit(answer: AttributesAnswer, home: NodeId): Admitted;
}

/** Taken before a request, so that its answer is not cached if something happened to the file meanwhile. */
interface CacheStamp {
  readonly events: number;
  /** A front end may keep what it is told of this node's own files until then, since nothing watches those. */
  readonly ownUntilMs: number;
}

/** What this process holds of other nodes' files. Its own are in the kernel's page cache already. */
export class FileCache {
  /** The homes that have given tokens, and must be told when this process leaves. */
  readonly homes = new Set<NodeId>();
  readonly data: CachedData;
  readonly opens: CachedOpens;
  private readonly records: FileRecords;
  private readonly maxFiles = MAX_FILES;
  private readonly open = new Map<number, { writeBehind: WriteBehind; handles: number }>();
  private readonly budget = { bytes: 0 };
  private events = 0;
  /**
   * When a file in each slot was last invalidated. By slot, not by file, since a recall can overtake the answer that
   * would tell this process the file's number.
   */
  private readonly lastEvents = new Float64Array(EVENT_SLOTS);
  /** By home, the last token that was given back. An earlier one that is still on its way may have gone with that. */
  private readonly givenBack = new Map<NodeId, number>();

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'leases' | 'rpc' | 'membership'>,
    private readonly table: DirectoryTable,
    private readonly watchers: Watchers,
  ) {
    const { config, clock, leases, rpc } = context;
    this.data = new CachedData(config.cacheSizeBytes);
    this.opens = new CachedOpens(clock);
    this.records = new FileRecords(leases);
    rpc.handle(toHolder.recallReads, ({ inos, isForChange }) => this.giveUp(inos, isForChange));
    rpc.handle(toHolder.recallFile, async ({ ino }, { progress }) => {
      const givenUp = this.giveUp([ino], false);
      const flushed = this.open.get(ino)?.writeBehind.giveUp();
      // The writes may have to queue behind those of others, and each has a deadline of its own.
      await Promise.all([givenUp, flushed && patiently(context, progress, flushed)]);
    });
    leases.onVoid((home) => this.voidAll(home));
  }

  get moment(): CacheStamp {
    const { leases, rpc } = this.context;
    return { events: this.events, ownUntilMs: leases.untilMs(rpc.self) };
  }

  /** The file, if its read token may be used. */
  valid(ino: number): CachedFile | undefined {
    const file = this.records.withIno(ino);
    if (!file || this.hasLeaseWith(file.home)) return file;
    // The caller asks the home this time.
    this.context.leases.renew(file.home).catch(() => undefined);
    return undefined;
  }

  /** A name leads to its file for as long as both its directory's token and the file's last. */
  at(path: Path, binding: Binding | undefined): CacheEntry {
    const { table, moment } = this;
    const name = nameOf(path);
    const held = table.held(parentOf(path));
    // The binding may be older than the token's last recall.
    const token = binding && held?.get(name) === binding ? held : undefined;
    const generation = token?.generation ?? 0;
    const file = token && this.records.withTicket(token.ticketOf(name));
    const isLapsed = file !== undefined && !this.hasLeaseWith(file.home);
    return {
      file: isLapsed ? undefined : file,
      lapsedHome: isLapsed ? file.home : undefined,
      isBound: () => token !== undefined && table.held(token.directory) === token && table.mayCache(token, generation),
      admit: (answer, home) => {
        const admitted = this.admit(answer, moment, home);
        if (admitted.file && token && table.mayCache(token, generation)) {
          token.setTicket(name, admitted.file.ticket);
        }
        return admitted;
      },
    };
  }

  /** Takes in a home's answer. */
  admit({ attributes, tokenId, secondaries }: AttributesAnswer, since: CacheStamp, home: NodeId): Admitted {
    const { records } = this;
    const { ino } = attributes;
    if (tokenId === NO_TOKEN) return REFUSED;
    this.homes.add(home);
    if (!this.isUndisturbed(ino, since) || this.open.get(ino)?.writeBehind.isBusy) return REFUSED;
    if (attributes.nlink === 0 && !this.open.has(ino)) return REFUSED;
    if (home === this.context.rpc.self) return { untilMs: since.ownUntilMs };
    const held = records.withIno(ino);
    if (tokenId <= (held?.home === home ? held.tokenId : (this.givenBack.get(home) ?? NO_TOKEN)))
      return held && isSameState(held, attributes, home) ? { untilMs: held.untilMs, file: held } : REFUSED;

    const isSame = held !== undefined && isSameState(held, attributes, home);
    if (held && !isSame) this.invalidate(ino);
    if (!held && records.size >= this.maxFiles) this.evict();
    // A file that changed a moment ago has a new version in every answer, though the token says that it is the same.
    const kept = isSame ? { ...attributes, version: held.attributes.version } : attributes;
    const file = records.put({ attributes: kept, tokenId, secondaries }, home);
    return { untilMs: file.untilMs, file };
  }

  /** For a file that changes. Its home goes on counting the token until it recalls it. */
  invalidate(ino: number): void {
    this.drop(ino, true);
    this.opens.reportInBackground(ino);
  }

  /**
   * Reads a file from the reader's own node, if that has a copy. The primary changes no copy before it has recalled the
   * read token, so one that lasts through the read proves it current.
   * @returns `undefined` if the primary must be asked.
   */
  async readNearCopy(file: CachedFile, near: NodeId, offset: number, length: number): Promise<Uint8Array | undefined> {
    const { clock, rpc, membership } = this.context;
    if (!file.secondaries?.includes(near) || !membership.view.up.includes(near)) return undefined;
    const { ino, size, mtimeNs } = file.attributes;
    try {
      const { data } = await rpc.call(near, toSecondary.read, { ino, size, mtimeNs, offset, length });
      return clock.nowMs() < file.untilMs ? data : undefined;
    } catch (error) {
      if (error instanceof FsError) return undefined;
      throw error;
    }
  }

  /** One for all of this process's handles of a remote file, so that their writes keep their order. */
  attach(ino: number): WriteBehind {
    let open = this.open.get(ino);
    if (!open) {
      open = { writeBehind: new WriteBehind(this.context, this.budget, () => this.invalidate(ino)), handles: 0 };
      this.open.set(ino, open);
    }
    // The token may have gone with the other handles, if the home has given those up.
    if (open.handles++ > 0) open.writeBehind.dropToken();
    return open.writeBehind;
  }

  isAttached(ino: number): boolean {
    return this.open.has(ino);
  }

  detach(ino: number): void {
    const open = this.open.get(ino);
    if (!open || --open.handles > 0) return;
    this.open.delete(ino);
    // A file without a name ends with its last handle, unrecalled, and the next new file may get its number.
    if (this.records.withIno(ino)?.attributes.nlink === 0) this.invalidate(ino);
  }

  close(): void {
    this.opens.close();
    this.records.clear();
    this.data.arena.clear();
  }

  /** Gives up the token of a file that this process is about to remove. @returns it for the request, if there is one. */
  giveUpAt(path: Path): Promise<ReadToken> | undefined {
    const token = this.table.held(parentOf(path));
    const file = token && this.records.withTicket(token.ticketOf(nameOf(path)));
    if (!file) return undefined;
    const readToken = this.noteGivenBack(file);
    return Promise.resolve(this.giveUp([readToken.ino], true)).then(() => readToken);
  }

  private hasLeaseWith(home: NodeId): boolean {
    return this.context.clock.nowMs() < this.context.leases.untilMs(home);
  }

  private drop(ino: number, isForChange: boolean): void {
    this.lastEvents[ino % EVENT_SLOTS] = ++this.events;
    const file = this.records.withIno(ino);
    if (!file) return;
    if (isForChange || isUniqueVersion(file.attributes.version)) this.data.drop(file);
    this.records.remove(ino);
  }

  /** Resolves once nothing in this process relies on the files' read tokens. */
  private giveUp(inos: readonly number[], isForChange: boolean): Promise<void> | undefined {
    for (const ino of inos) this.drop(ino, isForChange);
    return allOf([this.tellWatchers(inos), ...inos.map((ino) => this.opens.report(ino))]);
  }

  private tellWatchers(inos: readonly number[]): Promise<void> | undefined {
    return this.watchers.tellAll((watcher) => allOf(inos.map((ino) => watcher.file(ino))));
  }

  private noteGivenBack({ home, tokenId, attributes }: CachedFile): ReadToken {
    this.givenBack.set(home, Math.max(tokenId, this.givenBack.get(home) ?? NO_TOKEN));
    return { ino: attributes.ino, tokenId };
  }

  /** Gives back many tokens at once, so that each home gets few messages. */
  private evict(): void {
    const count = Math.min(MAX_TOKENS_AT_ONCE, Math.ceil(this.maxFiles / 16));
    const byHome = new Map<NodeId, ReadToken[]>();
    for (const file of this.records.oldest(count)) {
      const token = this.noteGivenBack(file);
      if (!byHome.get(file.home)?.push(token)) byHome.set(file.home, [token]);
    }
    // A home that does not get the message recalls the tokens when it needs them.
    for (const [home, tokens] of byHome) {
      const inos = tokens.map(({ ino }) => ino);
      Promise.resolve(this.giveUp(inos, false))
        .then(() => this.context.rpc.call(home, toHomeFiles.giveBack, { tokens }))
        .catch(() => undefined);
    }
  }

  private voidAll(home: NodeId): void {
    this.lastEvents.fill(++this.events);
    this.givenBack.delete(home);
    for (const { writeBehind } of this.open.values()) writeBehind.voidFrom(home);
    if (!this.homes.has(home)) return;
    const inos = this.records.inosFrom(home);
    for (const ino of inos) this.records.remove(ino);
    this.opens.recoverFrom(home);
    void this.tellWatchers(inos);
  }

  private isUndisturbed(ino: number, since: CacheStamp): boolean {
    return (this.lastEvents[ino % EVENT_SLOTS] ?? 0) <= since.events;
  }
}

function isSameState(held: CachedFile, now: Attributes, home: NodeId): boolean {
  const { attributes } = held;
  return (
    held.home === home &&
    isSameFile(attributes, now) &&
    attributes.ctimeNs === now.ctimeNs &&
    attributes.size === now.size
  );
}
