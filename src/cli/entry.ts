// The entry of the bundle. The first argument chooses between the `fedfs` command and a program of FedFS's own.
import { installedVersion, type InternalProgram } from '../base/installation';
import { AGENT_COMMAND } from '../job/launch/remote/relay';
import { argumentsOfProcess } from './arguments';

/** Each runs as it is loaded. */
const INTERNAL_PROGRAMS: Record<`internal:${InternalProgram}`, () => unknown> = {
  'internal:launched-node': (): unknown => require('../job/launch/node-main'),
  'internal:joined-node': (): unknown => require('../node/joined/joined-main'),
  'internal:library-thread': (): unknown => require('../node/thread/worker'),
  'internal:staging-helper': (): unknown => require('../job/staging/helper-main'),
  'internal:standby': (): unknown => require('../frontends/fuse/standby-main'),
  'internal:watchdog': (): unknown => require('../job/launch/watchdog-main'),
};

async function main(args: readonly string[]): Promise<void> {
  // A reader that has gone shows in the write that fails.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);
  // Schedulers warn a job with this signal. Left alone, it would open Node's debugger to every user of the host.
  process.on('SIGUSR1', () => undefined);

  const [command] = args;
  if (command === AGENT_COMMAND) {
    const { runAgent } = require('../job/launch/remote/agent') as typeof import('../job/launch/remote/agent');
    runAgent(installedVersion());
    return;
  }
  const launcher =
    command === 'run' || command === 'up'
      ? (require('./launchers') as typeof import('./launchers')).startNodesEarly(command, args)
      : undefined;
  const { runProgram } = require('./program') as typeof import('./program');
  process.exitCode = await runProgram(args);
  await launcher?.close();
}

const internal = Object.entries(INTERNAL_PROGRAMS).find(([command]) => command === process.argv[2]);
if (internal) internal[1]();
else void main(argumentsOfProcess());
