import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';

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
    descriptors: readdirSync(`/proc/${pid}/fd`).length,
  };
}
