// Nodes stop and unmount at the end of their input, which comes when `fedfs run` is killed. A command that outlived them
// would write into the bare directory at the mount point. So another process holds their pipes open until it has ended.
import { type ChildProcess, spawn } from 'node:child_process';
import { identify } from '../../base/host/processes';
import { internalProgram } from '../../base/installation';
import type { Log } from '../../base/log';

/** Until it is needed the watchdog is only a shell. A line of input names the command, and an empty one dismisses it. */
const SHELL = `
trap '' HUP INT QUIT TERM USR1 USR2
while read -r line; do [ -n "$line" ] || exit 0; command=$line; done
exec "$@" "$command"`;

export class Watchdog {
  private readonly child: ChildProcess;

  /** @param children The nodes, or the programs that carry their streams from other hosts. */
  constructor(children: readonly ChildProcess[], configFile: string, log: Log) {
    const pipes = children.flatMap(({ stdio }) => stdio.flatMap((pipe) => (pipe && !pipe.destroyed ? pipe : [])));
    const program = [process.execPath, ...internalProgram('watchdog'), String(pipes.length), configFile];
    this.child = spawn('/bin/sh', ['-c', SHELL, 'fedfs-watchdog', ...program], {
      cwd: '/',
      env: {},
      detached: true,
      stdio: ['pipe', 'ignore', 'ignore', ...pipes],
    });
    this.child.on('error', ({ message }) => log('warn', `The command has no watchdog: ${message}`));
    this.child.stdin?.on('error', () => undefined);
    // Node stops reading a stream that it passes to a child.
    for (const { stdout, stderr } of children) for (const output of [stdout, stderr]) output?.resume();
  }

  watch(pid: number): void {
    this.child.stdin?.write(`${JSON.stringify(identify(pid))}\n`);
  }

  dismiss(): void {
    this.child.stdin?.end('\n');
  }
}
