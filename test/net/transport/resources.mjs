import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';

/** A node opens these when it first watches its store, whoever its peers are. */
const FOR_WATCHING = /^anon_inode:inotify$|\/mountinfo$/;

function descriptorsOf(pid) {
  const isForWatching = (fd) => {
    try {
      return FOR_WATCHING.test(readlinkSync(`/proc/${pid}/fd/${fd}`));
    } catch {
      return false; // It has just been closed.
    }
  };
  return readdirSync(`/proc/${pid}/fd`).filter((fd) => !isForWatching(fd));
}

/** What a process holds, as the kernel counts it. */
export function resourcesOf(pid = process.pid) {
  // A resource goes by the thread that made it, which may have ended.
  const isOurs = (thread) => existsSync(`/proc/${pid}/task/${thread}`) || !existsSync(`/proc/${thread}`);
  const count = (kind) => {
    const listing = execFileSync('rdma', ['-j', 'resource', 'show', kind], { env: { PATH: '/usr/bin:/usr/sbin' } });
    return JSON.parse(listing).filter(({ pid: thread }) => thread !== undefined && isOurs(thread)).length;
  };
  return {
    queuePairs: count('qp'),
    links: count('cm_id'),
    regions: count('mr'),
    completionQueues: count('cq'),
    pinnedKiB: Number(/^VmPin:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))[1]),
    descriptors: descriptorsOf(pid).length,
  };
}
