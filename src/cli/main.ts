#!/usr/bin/env node
// This folder is the `fedfs` program. This file starts it, program.ts lists the commands and their options, and
// commands/ carries them out. The other files connect to a federation, print, and turn failures into exit statuses.
import { createRequire } from 'node:module';
import { AGENT_COMMAND } from '../job/launch/remote/relay';
import { argumentsOfProcess } from './arguments';

const requireHere = createRequire(__filename);

async function main(args: readonly string[]): Promise<void> {
  // A reader that has gone shows in the write that fails.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);
  // Schedulers warn a job with this signal. Left alone, it would open Node's debugger to every user of the host.
  process.on('SIGUSR1', () => undefined);

  const [command] = args;
  if (command === AGENT_COMMAND) {
    const { runAgent } = requireHere('../job/launch/remote/agent') as typeof import('../job/launch/remote/agent');
    runAgent((requireHere('./launchers') as typeof import('./launchers')).installation().version);
    return;
  }
  const launcher =
    command === 'run' || command === 'up'
      ? (requireHere('./launchers') as typeof import('./launchers')).startNodesEarly(command, args)
      : undefined;
  const { runProgram } = requireHere('./program') as typeof import('./program');
  process.exitCode = await runProgram(args);
  await launcher?.close();
}

void main(argumentsOfProcess());
