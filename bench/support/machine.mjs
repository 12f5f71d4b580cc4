import os from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

const WATCH_MS = 300;
/** In cores. */
const BUSY = 0.5;

const idleMs = () => os.cpus().reduce((sum, { times }) => sum + times.idle, 0);

async function isBusy() {
  const [before, startMs] = [idleMs(), performance.now()];
  await sleep(WATCH_MS);
  return os.cpus().length - (idleMs() - before) / (performance.now() - startMs) > BUSY;
}

export async function describeMachine() {
  return [
    `${os.availableParallelism()} cores of ${os.cpus()[0]?.model ?? os.arch()}`,
    `${Math.round(os.totalmem() / 2 ** 30)} GiB`,
    `Linux ${os.release()}`,
    `Node ${process.version}`,
    ...((await isBusy()) ? ['busy with other work'] : []),
  ].join(', ');
}
