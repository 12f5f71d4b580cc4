import fs from 'node:fs';
import { Program } from '../../test/support/cluster.mjs';

/** The numbers of those that this process may use. */
function cores() {
  const list = /^Cpus_allowed_list:\s*(.*)$/m.exec(fs.readFileSync('/proc/self/status', 'utf8'))[1];
  return list.split(',').flatMap((range) => {
    const [first, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, index) => first + index);
  });
}

/** Runs `work` beside a computing process on every core. As a job's ranks, they are bound, and in the clients' session. */
export async function whileComputing(work) {
  const ranks = cores().map((core) => new Program('taskset', ['-c', String(core), 'sh', '-c', 'while :; do :; done']));
  try {
    const result = await work();
    if (!ranks.every((rank) => rank.isRunning)) throw new Error('A computing process ended before the work did.');
    return result;
  } finally {
    await Promise.all(ranks.map((rank) => rank.stop()));
  }
}
