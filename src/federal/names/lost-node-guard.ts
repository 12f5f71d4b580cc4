import { FsError, LostNodeError } from '../../base/errors';
import type { Attributes } from '../../base/files/attributes';
import { isInHistory } from '../../base/files/history-paths';
import { tagInPart } from '../../base/files/part-name';
import { printable } from '../../base/host/terminal';
import { join, type Name, nameOf, namesOf, parentOf, type Path, ROOT, toEscapedText } from '../../base/path';
import type { Context } from '../../cluster/context';
import { checkEpoch } from '../../cluster/epochs';
import { branchesAt, toleratesLossAt } from '../../config/policies';
import { toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';
import { type Finding, LostNodeMarks } from './lost-node-marks';
import type { Resolver } from './resolver';

/** The log is limited, since a program may try again and again, or try every file of a data set. */
const LOG_PERIOD_MS = 10_000;
const PATHS_PER_PERIOD = 10;

/** The path is a directory that only lost nodes have. It can be looked at, and names can be made in it. */
export class LostDirectory extends LostNodeError {
  constructor(
    detail: string,
    readonly path: Path,
    readonly attributes: Attributes,
  ) {
    super(detail);
  }
}

/** What a call is about to put at a path. */
interface NameToMake {
  readonly isDirectory: boolean;
  /** It would have taken the place of a file of that name, so its success does not say that there was none. */
  readonly replaces: boolean;
  /** As in `NewFile`. */
  readonly hasRandomName?: boolean | undefined;
}

/** A lost node that may have a name. */
type Suspect = Finding & { readonly lost: LostNodeMarks };

/** Tells where a lost node may hold names that nobody else has, so that no job runs on half its input unawares. */
export class LostNodeGuard {
  private known: { readonly epoch: number; readonly marks: Promise<LostNodeMarks[]> } | undefined;
  private logged = { untilMs: -Infinity, paths: new Set<Path>() };

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'log' | 'rpc' | 'membership'>,
    private readonly resolver: Resolver,
  ) {}

  /** Whether a node is lost, so that a miss must be checked before it is believed. */
  get isInDoubt(): boolean {
    return this.context.membership.view.lost.length > 0 && this.context.config.degraded === 'fail';
  }

  /** On a path that branches, a listing gives the names in reach rather than failing. */
  isInDoubtAt(path: Path): boolean {
    return this.isInDoubt && !toleratesLossAt(this.context.config, path) && !branchesAt(this.context.config, path);
  }

  /** The lost nodes that may have unknown names in the directory. */
  async suspectsIn(directory: Path): Promise<NodeId[]> {
    return nodesOf(await this.candidatesIn(directory));
  }

  async suspectsBeneath(directory: Path): Promise<NodeId[]> {
    return nodesOf(await this.thoseThat((lost) => lost.mayHoldBeneath(directory)));
  }

  /** @throws EIO if the part of `path` that is not found may be on a lost node. */
  async checkMiss(path: Path): Promise<void> {
    const missing = await this.firstMissing(path);
    const suspects = missing === undefined ? [] : await this.suspectsOf(path, missing);
    const directory = suspects.find((suspect) => suspect.directory)?.directory;
    const nodes = suspects.map(({ lost }) => lost.node);
    if (directory) throw new LostDirectory(this.blame(nodes), path, directory);
    this.refuseFor(nodes, path);
  }

  /** Call before a directory is removed, replaced or renamed. @throws EIO if a lost node may have a part of it. */
  async checkWhole(path: Path): Promise<void> {
    const suspects = toleratesLossAt(this.context.config, path) ? [] : await this.suspectsBeneath(path);
    if (suspects.length > 0 && (await this.resolver.typeOf(path, false)) === 'directory')
      this.refuseFor(suspects, path);
  }

  /**
   * Call before `path` is made. A call that replaces may take a name that a lost node may have, which at worst ends as a
   * conflict. The directories above it that only lost nodes have get stand-ins on `home`.
   * @throws EEXIST or EIO if a lost node has the name, and EIO if one may have it and the call's success would deny that.
   */
  async prepareName(path: Path, { isDirectory, replaces, hasRandomName }: NameToMake, home: NodeId): Promise<void> {
    const missing = await this.firstMissing(path);
    if (missing === undefined) return;
    const suspects = await this.suspectsOf(path, missing);
    const holders = suspects.filter(({ status }) => status === 'held');
    const isLostDirectory = holders.some(({ directory }) => directory);
    if (isLostDirectory && !replaces) throw new FsError('EEXIST');
    if (isLostDirectory || isDirectory || !replaces) this.refuseFor(nodesOf(holders.map(({ lost }) => lost)), path);
    // No other node has drawn the same random name, and history allows for what lost nodes have in its folder.
    const isSafe = hasRandomName === true || tagInPart(nameOf(path)) !== undefined || isInHistory(path);
    const doubters = isSafe ? [] : suspects.map(({ lost }) => lost);
    if (!replaces) this.refuseFor(nodesOf(doubters), path);
    if (isDirectory) await Promise.all(doubters.map((lost) => lost.suspect(path)));
    if (missing !== path && !isInHistory(path)) await this.standInFor(parentOf(path), missing, home);
  }

  /** @throws EIO, unless there are no `suspects`. */
  refuseFor(suspects: readonly NodeId[], path: Path): void {
    if (suspects.length === 0) return;
    const detail = this.blame(suspects);
    // History expects such errors in its own folder, and reports them under the user's path.
    if (!isInHistory(path)) this.log(path, detail);
    throw new LostNodeError(detail);
  }

  private blame(suspects: readonly NodeId[]): string {
    const names = suspects.map((node) => this.context.membership.view.nameOf(node));
    const who = names.length === 1 ? `node ${names.join()} is` : `nodes ${names.join(', ')} are`;
    return `${who} lost and may hold a part of this`;
  }

  /** Logs the cause, since a program on a mount or NFS sees only the error code. */
  private log(path: Path, detail: string): void {
    const { clock, log } = this.context;
    const nowMs = clock.nowMs();
    if (nowMs >= this.logged.untilMs) this.logged = { untilMs: nowMs + LOG_PERIOD_MS, paths: new Set() };
    const { paths } = this.logged;
    if (paths.has(path) || paths.size >= PATHS_PER_PERIOD) return;
    const rest =
      paths.add(path).size < PATHS_PER_PERIOD ? '' : ` No more are named for up to ${LOG_PERIOD_MS / 1000} s.`;
    log('warn', `${printable(toEscapedText(path))} gives EIO: ${detail}; start it again, or evict it.${rest}`);
  }

  /** The first part of `path` that no node which is up has, if that may be for the loss of one. */
  private async firstMissing(path: Path): Promise<Path | undefined> {
    if (!this.isInDoubtAt(path)) return undefined;
    const steps = stepsTo(path);
    const mayHide = ({ marks }: LostNodeMarks) => steps.some((step) => marks.mayHoldIn(parentOf(step)));
    if ((await this.thoseThat(mayHide)).length === 0) return undefined;
    for (const step of steps) {
      const type = await this.resolver.typeOf(step, false);
      if (type !== 'directory') return type === undefined ? step : undefined;
    }
    return undefined;
  }

  /** The lost nodes that may have `path`, of which `missing` is the first part that no other node has. */
  private async suspectsOf(path: Path, missing: Path): Promise<Suspect[]> {
    const suspects = await this.candidatesIn(parentOf(missing), nameOf(missing));
    const findings = await Promise.all(suspects.map(async (lost) => ({ lost, ...(await lost.find(path)) })));
    return findings.filter(({ status }) => status === 'unknown' || status === 'held');
  }

  /** Those that may have unknown names in the directory, or with `name` that one, as far as its manager can tell. */
  private async candidatesIn(directory: Path, name?: Name): Promise<LostNodeMarks[]> {
    const { rpc, membership } = this.context;
    const { view } = membership;
    const suspects = await this.thoseThat((lost) => lost.mayHoldIn(directory));
    if (suspects.length === 0) return suspects;
    const request = { epoch: view.epoch, directory, name };
    const { nodes } = await rpc.call(view.managerOf(directory), toManager.lostNodesLacking, request);
    return suspects.filter(({ node }) => !nodes.includes(node));
  }

  /** Makes the directories from `missing` down to `directory`, if each is known to be on a lost node. */
  private async standInFor(directory: Path, missing: Path, home: NodeId): Promise<void> {
    const { rpc, membership } = this.context;
    const { view } = membership;
    const standIns = [];
    for (const step of stepsTo(directory).filter(({ length }) => length >= missing.length)) {
      const like = (await this.suspectsOf(step, missing)).find((suspect) => suspect.directory)?.directory;
      if (!like) return;
      standIns.push({ epoch: view.epoch, directory: parentOf(step), name: nameOf(step), home, like });
    }
    for (const request of standIns)
      await rpc.call(view.managerOf(request.directory), toManager.addSubdirectoryHome, request);
  }

  private async thoseThat(mayHold: (lost: LostNodeMarks) => boolean | Promise<boolean>): Promise<LostNodeMarks[]> {
    const { membership, rpc } = this.context;
    const { view } = membership;
    if (view.lost.length === 0) return [];
    if (this.known?.epoch !== view.epoch) {
      // The root is served only once the renames that were cut short have been noted in the directory marks.
      const marks = Promise.resolve(this.resolver.directories.describe(ROOT)).then(() =>
        LostNodeMarks.fetchAll(rpc, view),
      );
      const known = (this.known = { epoch: view.epoch, marks });
      marks.catch(() => this.known === known && (this.known = undefined));
    }
    const all = await this.known.marks;
    const verdicts = await Promise.all(all.map(async (lost) => mayHold(lost)));
    checkEpoch(membership, view.epoch);
    return all.filter((_, index) => verdicts[index]);
  }
}

function nodesOf(all: readonly LostNodeMarks[]): NodeId[] {
  return all.map(({ node }) => node);
}

/** Each path from just below the root down to `path`. */
function stepsTo(path: Path): Path[] {
  let at = ROOT;
  return namesOf(path).map((name) => (at = join(at, name)));
}
