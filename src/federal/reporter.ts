import { FsError, ignoring } from '../base/errors';
import { type Attributes, isoTimeOf, typeOf } from '../base/files/attributes';
import { realNamesFor } from '../base/files/conflict-name';
import { HISTORY_NAME } from '../base/files/history-paths';
import { formatAddress } from '../base/host/address';
import { join, type Name, type Path, ROOT, toEscapedText } from '../base/path';
import { allPages } from '../base/walk';
import type { Context } from '../cluster/context';
import type { Member } from '../cluster/membership';
import { patienceMsOf } from '../cluster/timing';
import { asksForBranches, branchesAt } from '../config/policies';
import type { Message } from '../net/rpc/message';
import { toHomeCopies } from '../net/rpc/messages/home-copies';
import { toNode } from '../net/rpc/messages/reports';
import type { NodeId } from '../net/rpc/rpc';
import type { LostNodeGuard } from './names/lost-node-guard';
import { ownAttributes } from './names/asking';
import type { Resolver } from './names/resolver';
import type { Retrier } from './names/retrier';
import { Retry } from './names/retry';
import type { Router } from './names/router';
import type { Conflict, NodeStatus, Stats, Status, Whereabouts } from './reports';

const PARALLEL_DIRECTORIES = 16;

/** Answers `where`, `conflicts`, `status` and `stats`. */
export class Reporter {
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'rpc' | 'membership'>,
    private readonly router: Router,
    private readonly resolver: Resolver,
    private readonly retrier: Retrier,
    private readonly lostNodeGuard: LostNodeGuard,
    private readonly stat: (path: Path) => Promise<Attributes>,
  ) {}

  where(path: Path): Promise<Whereabouts> {
    const { membership, rpc } = this.context;
    return this.router.at(path, 'look', async (location) => {
      if (location.exclusiveToken && !(await ownAttributes(this.context, path))) throw new FsError('ENOENT');
      const { view } = membership;
      const shown =
        location.type === 'directory'
          ? await this.resolver.directories.homesOf(path, location.progress)
          : location.homes;
      const request = { path: location.path };
      const hidden = await Promise.all(shown.map((home) => rpc.call(home, toHomeCopies.secondaries, request)));
      const ids = [...new Set([...shown, ...hidden.flatMap(({ nodes }) => nodes)])];
      const homes = ids.map((home) => view.nameOf(home));
      const inStore = location.path === ROOT ? '' : toEscapedText(location.path);
      const localPathAt = (id: NodeId) => (view.memberOf(id)?.dir ?? '') + inStore;
      const localPaths = Object.fromEntries(ids.map((id) => [view.nameOf(id), localPathAt(id)]));
      return { path: toEscapedText(path), manager: view.nameOf(view.managerOf(path)), homes, localPaths };
    });
  }

  async conflicts(): Promise<Conflict[]> {
    const conflicts: Conflict[] = [];
    const pending = [ROOT];
    while (pending.length > 0) {
      const search = (directory: Path) =>
        this.searchDirectory(directory, pending, conflicts).catch(ignoring('ENOENT', 'ENOTDIR', 'EACCES'));
      await Promise.all(pending.splice(-PARALLEL_DIRECTORIES).map(search));
    }
    return conflicts.sort((a, b) => (a.path < b.path ? -1 : 1));
  }

  async status(): Promise<Status> {
    const { config, membership, rpc } = this.context;
    const answers = await this.askAll(toNode.status);
    const nodes = answers.map(({ member, reply }): NodeStatus => ({
      name: member.name,
      state: reply ? 'up' : 'lost',
      address: formatAddress(member.address),
      pid: reply?.pid ?? null,
      transport: reply ? (rpc.transportTo(member.id) ?? reply.transport) : null,
      bytesFree: reply?.space.bytesAvailable ?? null,
      bytesTotal: reply?.space.bytesTotal ?? null,
    }));
    const silent = answers.flatMap(({ member, reply }) => (reply ? [] : member.id));
    const healthy = silent.length === 0;
    const { epoch } = membership.view;
    const underReplicated = answers.reduce((sum, { reply }) => sum + (reply?.underReplicated ?? 0), 0);
    const complete = healthy || (await this.isComplete(silent));
    return { name: config.name, epoch, healthy, complete, underReplicated, nodes };
  }

  async stats(): Promise<Stats> {
    const answers = await this.askAll(toNode.stats);
    return {
      nodes: Object.fromEntries(answers.flatMap(({ member, reply }) => (reply ? [[member.name, reply]] : []))),
      lost: answers.filter(({ reply }) => !reply).map(({ member }) => member.name),
    };
  }

  private async isComplete(silent: readonly NodeId[]): Promise<boolean> {
    const { context, retrier, lostNodeGuard } = this;
    const check = async () => {
      const unnoticed = silent.find((node) => context.membership.view.up.includes(node));
      if (unnoticed !== undefined) await context.rpc.call(unnoticed, toNode.space, {});
      return (await lostNodeGuard.suspectsBeneath(ROOT)).length === 0;
    };
    // A quick answer matters more here than waiting out a failure.
    const startedMs = context.clock.nowMs() - patienceMsOf(context.config) + context.config.failureTimeoutMs;
    return retrier.run(check, [], undefined, new Retry(context, startedMs)).catch(() => false);
  }

  private askAll<Reply>(message: Message<object, Reply>) {
    const { membership, rpc } = this.context;
    const ask = async (member: Member) => {
      const reply =
        member.state === 'up' ? await rpc.call(member.id, message, {}).catch(ignoring('EIO', 'ESTALE')) : undefined;
      return { member, reply };
    };
    return Promise.all(membership.view.members.map(ask));
  }

  private async searchDirectory(directory: Path, pending: Path[], conflicts: Conflict[]): Promise<void> {
    const { context, retrier, resolver } = this;
    const losers = new Map<Name, Name[]>();
    const addLoser = (name: Name, loser: Name) => losers.set(name, [...(losers.get(name) ?? []), loser]);
    const mayBranch = asksForBranches(context.config);
    const realNames = new Set<Name>();
    const list = (after: number) =>
      retrier.runIn(directory, (retry) => resolver.page(directory, after, true, retry?.progress), []);
    for await (const page of allPages(list)) {
      for (const { name, binding } of page.entries) {
        const { type, realName } = binding;
        if (type === 'directory' && (directory !== ROOT || name !== HISTORY_NAME)) pending.push(join(directory, name));
        if (realName) addLoser(realName, name);
        else if (mayBranch) realNames.add(name);
      }
    }
    // After a partition, the branch that lost the name is a real file under its conflict name, not an alias.
    for (const loser of realNames) {
      for (const name of realNamesFor(loser, realNames))
        if (branchesAt(context.config, join(directory, name))) addLoser(name, loser);
    }
    for (const [name, aliases] of losers) {
      const paths = [name, ...aliases.sort()].map((each) => join(directory, each));
      const found = await Promise.all(paths.map((path) => this.versionAt(path).catch(ignoring('ENOENT'))));
      const versions = found.filter((version) => version !== undefined);
      if (versions.length > 1) conflicts.push({ path: toEscapedText(join(directory, name)), versions });
    }
  }

  private async versionAt(path: Path): Promise<Conflict['versions'][number]> {
    const { mode, size, mtimeNs } = await this.stat(path);
    const { homes } = await this.where(path);
    return { path: toEscapedText(path), nodes: homes, type: typeOf(mode), size, mtime: isoTimeOf(mtimeNs) };
  }
}
