import { watch } from 'node:fs';
import { release } from 'node:os';
import { loadAddon } from '../../base/host/addon';
import { hasCode, messageOf } from '../../base/errors';
import { silentLog } from '../../base/log';
import { hasCapability, limitOn } from '../../base/host/privileges';
import { rdmaPorts } from '../../base/host/rdma-devices';
import { formatSize } from '../../base/figures';
import { type KernelOffer, tryMounting } from '../../frontends/fuse/kernel-mount';
import { createTransport } from '../../net/transport/create-transport';
import { registrableBytes } from '../../net/transport/rdma/locked-memory';
import { MORE_WATCHES, watchLimit } from '../../store/local-watcher';
import { formatTable } from '../format';
import type { CommonOptions } from '../arguments';
import { printJson, printLines } from '../output';

/** A node holds one for each peer, each NFS client and each open file of its store. */
const AMPLE_OPEN_FILES = 4096;
/** Nodes take half of them, one for each file that other nodes cache and two for each directory. */
const AMPLE_WATCHES = 65_536;

/** Says what the machine offers, or throws what it lacks and how to get it. */
type Check = () => string | Promise<string>;

export async function doctor({ json }: CommonOptions): Promise<void> {
  let trial: Promise<KernelOffer> | undefined;
  const mounted = () => (trial ??= tryMounting());
  const checks: [key: string, title: string, check: Check][] = [
    ['systemCalls', 'system calls', systemCalls],
    ['fuse', 'FUSE', async () => `A trial mount worked, with protocol ${(await mounted()).protocol}`],
    ['passthrough', 'passthrough', async () => passthrough(await mounted().catch(() => undefined))],
    ['rdma', 'RDMA', rdma],
    ['lockedMemory', 'locked memory', () => `RDMA may register ${formatSize(registrableBytes())} with a device`],
    ['openFiles', 'open files', openFiles],
    ['watches', 'watches', watches],
  ];
  const findings = [];
  for (const [key, title, check] of checks) findings.push({ key, title, ...(await examine(check)) });

  if (json) await printJson(Object.fromEntries(findings.map(({ key, ok, detail }) => [key, { ok, detail }])));
  else await printLines(formatTable(findings.map(({ title, ok, detail }) => [title, ok ? 'yes' : 'no', detail])));
}

async function examine(check: Check): Promise<{ ok: boolean; detail: string }> {
  const sentence = (text: string) =>
    text.replace(/^(?!fusermount)./, (first) => first.toUpperCase()).replace(/\.?$/, '.');
  try {
    return { ok: true, detail: sentence(await check()) };
  } catch (error) {
    return { ok: false, detail: sentence(messageOf(error)) };
  }
}

function systemCalls(): string {
  const { hasOpenat2 } = loadAddon('sys') as { hasOpenat2: boolean };
  return `Holes, extended attributes and exact times are kept; paths are found ${hasOpenat2 ? 'by openat2' : 'a part at a time'}`;
}

function passthrough(offer: KernelOffer | undefined): string {
  if (!offer) throw new Error('It speeds up a mount, so get FUSE working first');
  if (!offer.hasPassthrough) {
    throw new Error(
      `Linux ${release()} lacks it; for faster local files use 6.9 or later, with CONFIG_FUSE_PASSTHROUGH`,
    );
  }
  if (process.geteuid?.() !== 0 || !hasCapability('sysAdmin')) {
    throw new Error('The kernel keeps it for root; for faster local files run the node as root, with CAP_SYS_ADMIN');
  }
  return "A mount reads and writes its own node's files at the speed of the disk";
}

async function rdma(): Promise<string> {
  await createTransport('rdma', silentLog, new Uint8Array()).close();
  const ports = rdmaPorts();
  const active = ports.filter(({ isActive }) => isActive).map(({ name }) => name);
  if (active.length > 0) return `Active: ${active.join(', ')}`;
  const names = ports.map(({ name }) => name).join(', ') || 'none is listed';
  throw new Error(`No port is active (${names}); check the cable, the link and the subnet manager with "rdma link"`);
}

function openFiles(): string {
  const limit = limitOn('open files');
  if (limit >= AMPLE_OPEN_FILES) return `A node may have ${limit} open`;
  throw new Error(
    `A node may have only ${limit} open; raise the hard limit to ${AMPLE_OPEN_FILES} or more with LimitNOFILE in a systemd unit or nofile in /etc/security/limits.conf`,
  );
}

function watches(): string {
  loadAddon('sys');
  const limit = watchLimit();
  try {
    watch('/proc', { persistent: false }).close();
  } catch (error) {
    const remedy = hasCode(error, 'EMFILE') ? 'raise the sysctl fs.inotify.max_user_instances' : MORE_WATCHES;
    throw new Error(`This user has no inotify watches left, so nodes must poll their stores; ${remedy}`, {
      cause: error,
    });
  }
  if (limit >= AMPLE_WATCHES)
    return `Nodes may use half of this user's ${limit} inotify watches to notice other programs' changes`;
  throw new Error(
    `This user may have only ${limit} inotify watches, so few files stay cached on other nodes; ${MORE_WATCHES}`,
  );
}
