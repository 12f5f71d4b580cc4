import type { Space } from '../../base/files/attributes';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import type { Member } from '../../cluster/membership';
import { settingAt } from '../../config/policies';
import { toNode } from '../../net/rpc/messages/reports';
import type { NodeId } from '../../net/rpc/rpc';

const SPACE_MAX_AGE_MS = 1000;
/** In a larger federation, free space is compared among a random few, drawn again each period, and more if those are full. */
const MAX_CANDIDATES = 16;

interface Disk {
  readonly node: NodeId;
  readonly diskId: string;
  readonly space: Space;
}

/** Chooses the home of a new file, and knows how much room the nodes have. */
export class Placer {
  private readonly disks = new Map<NodeId, { untilMs: number; asked: Promise<Disk>; known?: Disk }>();
  private candidates: { epoch: number; untilMs: number; nodes: readonly NodeId[] } | undefined;

  constructor(private readonly context: Pick<Context, 'config' | 'clock' | 'random' | 'rpc' | 'membership'>) {}

  homeFor(path: Path, local: NodeId): NodeId | Promise<NodeId> {
    const { config, membership, clock } = this.context;
    const { view } = membership;
    const placement = settingAt(config, path, 'placement');
    if (placement === 'most-free') return this.choose(undefined);
    const preferred = placement === 'local' ? local : view.managerOf(path);
    if (!takesFiles(view.memberOf(preferred))) return this.choose(undefined);
    if (config.minFreeBytes === 0) return preferred;
    const disk = this.disks.get(preferred);
    const hasRoom = disk?.known && clock.nowMs() < disk.untilMs && this.hasRoom(disk.known);
    return hasRoom ? preferred : this.choose(preferred);
  }

  /** The space of the nodes that are up, with each disk counted once. */
  async totalSpace(): Promise<Space> {
    const disks = await Promise.all(this.context.membership.view.up.map((node) => this.diskOf(node)));
    const spaces = [...new Map(disks.map(({ diskId, space }) => [diskId, space])).values()];
    const sum = (key: keyof Space) => spaces.reduce((total, space) => total + space[key], 0);
    return {
      bytesTotal: sum('bytesTotal'),
      bytesFree: sum('bytesFree'),
      bytesAvailable: sum('bytesAvailable'),
      filesTotal: sum('filesTotal'),
      filesFree: sum('filesFree'),
    };
  }

  private hasRoom({ space }: Disk): boolean {
    return space.bytesAvailable >= this.context.config.minFreeBytes;
  }

  private async choose(preferred: NodeId | undefined): Promise<NodeId> {
    const first = preferred === undefined ? undefined : await this.diskOf(preferred);
    if (first && this.hasRoom(first)) return first.node;
    const disks: Disk[] = [];
    const candidates = this.drawCandidates();
    while (disks.length < candidates.length) {
      const batch = candidates.slice(disks.length, disks.length + MAX_CANDIDATES);
      disks.push(...(await Promise.all(batch.map((node) => this.diskOf(node)))));
      const roomy = disks.filter((disk) => this.hasRoom(disk));
      if (roomy.length > 0) return this.weightedDraw(roomy);
    }
    const asked = first ? [first, ...disks] : disks;
    const most = asked.reduce((a, b) => (b.space.bytesAvailable > a.space.bytesAvailable ? b : a));
    if (first) return most.diskId === first.diskId ? first.node : most.node;
    return this.weightedDraw(disks.filter((disk) => disk.diskId === most.diskId));
  }

  private weightedDraw(disks: readonly Disk[]): NodeId {
    let left = this.context.random.fraction() * disks.reduce((sum, { space }) => sum + space.bytesAvailable, 0);
    return disks.reduce((drawn, next) => ((left -= drawn.space.bytesAvailable) < 0 ? drawn : next)).node;
  }

  private drawCandidates(): readonly NodeId[] {
    const { clock, random, membership } = this.context;
    const { view } = membership;
    const willing = view.up.filter((node) => takesFiles(view.memberOf(node)));
    const up = willing.length > 0 ? willing : view.up;
    if (up.length <= MAX_CANDIDATES) return up;
    if (this.candidates?.epoch !== view.epoch || clock.nowMs() >= this.candidates.untilMs) {
      const pool = [...up];
      const draw = () => pool.splice(Math.floor(random.fraction() * pool.length), 1);
      const nodes = Array.from({ length: up.length }).flatMap(draw);
      this.candidates = { epoch: view.epoch, untilMs: clock.nowMs() + SPACE_MAX_AGE_MS, nodes };
    }
    return this.candidates.nodes;
  }

  private diskOf(node: NodeId): Promise<Disk> {
    const { clock, rpc } = this.context;
    const cached = this.disks.get(node);
    if (cached && clock.nowMs() < cached.untilMs) return cached.asked;
    const asked = rpc.call(node, toNode.space, {}).then((reply) => ({ node, ...reply }));
    const record: NonNullable<typeof cached> = { untilMs: clock.nowMs() + SPACE_MAX_AGE_MS, asked };
    this.disks.set(node, record);
    asked.then(
      (disk) => {
        record.known = disk;
        // While every disk is full, all are asked, but no more than `MAX_CANDIDATES` of them in a period.
        const periods = Math.ceil(this.context.membership.view.up.length / MAX_CANDIDATES);
        if (!this.hasRoom(disk)) record.untilMs += (periods - 1) * SPACE_MAX_AGE_MS;
      },
      () => (record.untilMs = -Infinity),
    );
    return asked;
  }
}

function takesFiles(member: Member | undefined): boolean {
  return member?.state === 'up' && !member.isLeaving;
}
