import type { Clock } from '../../base/clock';
import { isWithin, join, type Name, nameOf, parentOf, type Path } from '../../base/path';
import type { DirectoryTable } from '../names/directory-table';
import type { DirectoryToken } from '../names/directory-token';
import { primaryOf } from '../names/router';
import type { Subscriptions } from '../names/subscriptions';

/** Each directory that a program visits pays for four ahead. The first two pay nothing, since they are no walk yet. */
const CREDIT = { initial: -8, earned: 4, most: 256 };
/** While the walk finds its directories at hand, credit is saved up to this, so that many go in one request. */
const BATCH_DIRECTORIES = 32;
/** A walk that has paused for this long is over. */
const PAUSE_MS = 2000;
/** How many names may have been fetched and not visited: in all, and before only the nearest directories are added. */
const LEAD_NAMES = { most: 32_768, far: 8192, perDirectory: 16 };
/** The most directories in each of the two queues, and the most whose subdirectories are known to be queued. */
const MAX_QUEUED = 32_768;
/** Attributes come with the names if the program has looked at this share of the last thousand files or so. */
const LOOKS = { share: 1 / 3, files: 1024 };

/** Follows a program that goes from directory to directory, and keeps the next ones on their way. */
export class TreeWalk {
  /** The subdirectories and siblings of those that were visited, the next one last. */
  private near: Path[] = [];
  /** The subdirectories of those that were fetched ahead, the next one last. */
  private far: Path[] = [];
  private readonly expanded = new Set<Path>();
  /** Those that were fetched ahead and have not been visited, each with its weight in names. */
  private readonly lead = new Map<Path, number>();
  private leadNames = 0;
  private credit = CREDIT.initial;
  private visits = 0;
  private lastVisitMs = -Infinity;
  private lastUnlisted: Path | undefined;
  private files = 0;
  private looks = 0;
  private wantsAttributes = false;

  /** @param fetchAttributes Fetches those of a directory's files. */
  constructor(
    private readonly clock: Clock,
    private readonly table: DirectoryTable,
    private readonly subscriptions: Subscriptions,
    private readonly fetchAttributes: (token: DirectoryToken) => void,
  ) {}

  /** Call for each page that a program lists. */
  noteListing(token: DirectoryToken, names: readonly Name[], isFirstPage: boolean): void {
    const wasAhead = this.lead.has(token.directory);
    if (isFirstPage) this.count(token.directory);
    this.lastUnlisted = undefined;
    this.goOnIn(token, names, wasAhead);
  }

  /**
   * Call when a program first uses a file in a directory that it has not listed. It has a list of its own, as git has,
   * which is taken to cover the tree that this directory and the last have in common.
   */
  noteUnlisted(token: DirectoryToken, names: readonly Name[]): void {
    const { directory } = token;
    const wasAhead = this.lead.has(directory);
    this.count(directory);
    const ancestors = [];
    for (let at = directory; this.lastUnlisted !== undefined && !isWithin(this.lastUnlisted, at);)
      ancestors.push((at = parentOf(at)));
    for (const ancestor of ancestors.reverse()) {
      const above = this.expanded.has(ancestor) ? undefined : this.table.held(ancestor);
      if (above) this.expand(above, [...(above.allNames() ?? [])]);
    }
    this.lastUnlisted = directory;
    this.goOnIn(token, names, wasAhead);
  }

  /** Call for each remote file whose attributes the program uses for the first time. */
  noteLook(): void {
    this.looks++;
  }

  private goOnIn(token: DirectoryToken, names: readonly Name[], wasAhead: boolean): void {
    this.files += names.length - this.expand(token, names);
    if (!wasAhead || this.hasSavedUp) this.fetchNext();
  }

  private get hasSavedUp(): boolean {
    return this.credit >= Math.min(BATCH_DIRECTORIES, this.visits);
  }

  private count(directory: Path): void {
    const nowMs = this.clock.nowMs();
    if (nowMs - this.lastVisitMs > PAUSE_MS) this.startOver();
    this.lastVisitMs = nowMs;
    const weight = this.lead.get(directory);
    // A full lead that does not have what the program visits is of no use to it.
    if (weight === undefined && this.leadNames >= LEAD_NAMES.most) this.forgetLead();
    this.lead.delete(directory);
    this.leadNames -= weight ?? 0;
    this.visits++;
    this.credit = Math.min(CREDIT.most, this.credit + CREDIT.earned);
    if (this.files > 0) this.wantsAttributes = this.looks >= this.files * LOOKS.share;
    if (this.files > LOOKS.files) [this.files, this.looks] = [this.files / 2, this.looks / 2];
  }

  /** @returns how many of the names are subdirectories. */
  private expand(token: DirectoryToken, names: readonly Name[]): number {
    if (this.expanded.size === MAX_QUEUED) this.expanded.clear();
    this.expanded.add(token.directory);
    const subdirectories = subdirectoriesOf(token, names);
    this.near = stacked(this.near, subdirectories);
    return subdirectories.length;
  }

  private fetchNext(): void {
    const { table } = this;
    while (this.credit > 0 && this.leadNames < LEAD_NAMES.most) {
      const directory = this.near.pop() ?? (this.leadNames < LEAD_NAMES.far ? this.far.pop() : undefined);
      if (directory === undefined) return;
      // A name that is cached under the parent's token lies in no range.
      const parent = table.held(parentOf(directory));
      if (!parent || parent.ranges || !isDirectoryIn(parent, nameOf(directory)) || this.lead.has(directory)) continue;
      const acquiring = table.acquireAhead(directory);
      if (!acquiring) continue;
      this.credit--;
      this.weigh(directory, 0);
      void acquiring.then(() => this.arrive(directory));
    }
  }

  private arrive(directory: Path): void {
    const token = this.table.held(directory);
    if (!token || !this.lead.has(directory)) return;
    const { description } = token;
    // A mount subscribes to each directory that it looks up.
    if (description && this.subscriptions.isInUse)
      this.subscriptions.ensure(description.attributes, primaryOf(description))?.catch(() => undefined);
    const names = [...(token.allNames() ?? [])];
    this.weigh(directory, names.length);
    if (this.wantsAttributes) this.fetchAttributes(token);
    this.far = stacked(this.far, subdirectoriesOf(token, names));
    if (this.hasSavedUp) this.fetchNext();
  }

  private weigh(directory: Path, names: number): void {
    const weight = LEAD_NAMES.perDirectory + names;
    this.leadNames += weight - (this.lead.get(directory) ?? 0);
    this.lead.set(directory, weight);
  }

  private forgetLead(): void {
    this.lead.clear();
    this.leadNames = 0;
    this.far = [];
  }

  private startOver(): void {
    this.forgetLead();
    this.near = [];
    this.lastUnlisted = undefined;
    this.expanded.clear();
    this.credit = CREDIT.initial;
    this.visits = this.files = this.looks = 0;
    this.wantsAttributes = false;
  }
}

function isDirectoryIn(token: DirectoryToken, name: Name): boolean {
  const binding = token.get(name);
  return typeof binding === 'object' && binding.type === 'directory' && binding.homes.length === 0;
}

function subdirectoriesOf(token: DirectoryToken, names: readonly Name[]): Path[] {
  return names.filter((name) => isDirectoryIn(token, name)).map((name) => join(token.directory, name));
}

/** `stack` with `next` on top, the first of them topmost. Beyond the bound it loses its lower half. */
function stacked(stack: Path[], next: Path[]): Path[] {
  for (const path of next.slice(0, MAX_QUEUED / 2).reverse()) stack.push(path);
  return stack.length > MAX_QUEUED ? stack.slice(-MAX_QUEUED / 2) : stack;
}
