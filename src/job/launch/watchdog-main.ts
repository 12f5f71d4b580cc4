// The program that the watchdog runs once `fedfs run` has been killed. See watchdog.ts.
import { Socket } from 'node:net';
import { sleep, systemClock } from '../../base/clock';
import { isRunning, nameThisProcess, type ProcessId, processesWith } from '../../base/host/processes';
import { internalArguments } from '../../base/installation';

const FIRST_PIPE = 3;
const POLL_MS = 100;

async function outlast(processes: readonly ProcessId[]): Promise<void> {
  while (processes.some(isRunning)) await sleep(systemClock, POLL_MS);
  process.exit(0);
}

// A scheduler signals all of a job's processes at once, and the command may still have to save its work.
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGQUIT', 'SIGUSR1', 'SIGUSR2'])
  process.on(signal, () => undefined);
nameThisProcess('fedfs watchdog');

const [pipeCount, configFile = '', command = ''] = internalArguments();
// A node would block on a full pipe.
for (let fd = FIRST_PIPE; fd < FIRST_PIPE + Number(pipeCount); fd++)
  new Socket({ fd, readable: true, writable: false }).on('error', () => undefined).resume();
// `run` may have been killed between starting the command and naming it. Then its environment tells it apart.
void outlast(command === '' ? processesWith(`FEDFS_CONFIG=${configFile}`) : [JSON.parse(command) as ProcessId]);
