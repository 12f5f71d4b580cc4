import { AGENT_COMMAND } from './relay';
import { quoteForShell } from '../../../base/host/terminal';

/** A program, such as ssh, that runs an agent on each of some hosts and carries their standard streams. */
export interface RemoteShell {
  readonly program: 'ssh' | 'srun';
  readonly args: readonly string[];
  readonly env: NodeJS.ProcessEnv;
  readonly hosts: readonly string[];
  /** For the user, when it fails. */
  readonly remedy: string;
  /** Reads in a line of its stderr that some hosts have failed, while the others go on. */
  lossIn?(line: string): { hosts: readonly string[]; cause: string } | undefined;
}

/** A shell's status for a program that it cannot find. */
export const NOT_INSTALLED = 127;

// On one line, for the sake of csh.
const FIND_AGENT = [
  'if [ -f "$2" ]',
  `then for node in "$1" node; do command -v "$node" >/dev/null && exec "$node" "$2" ${AGENT_COMMAND}; done`,
  'fi',
  `exec fedfs ${AGENT_COMMAND}`,
].join('; ');

/** Runs the installation at the same path as this one if the host has it, and otherwise the one on its PATH. */
export function agentWords(mainFile: string): string[] {
  return ['/bin/sh', '-c', `unset NODE_EXTRA_CA_CERTS; ${FIND_AGENT}`, 'sh', process.execPath, mainFile];
}

/** What a user's configuration may ask for at a login, and which would garble or hold up the agent's streams. */
const OPTIONS = ['BatchMode=yes', 'ClearAllForwardings=yes', 'RemoteCommand=none'];

export function sshShell(host: string, agent: readonly string[]): RemoteShell {
  const command = ['exec', ...agent].map(quoteForShell).join(' ');
  return {
    program: 'ssh',
    args: ['-T', '-x', ...OPTIONS.flatMap((option) => ['-o', option]), '--', host, command],
    env: process.env,
    hosts: [host],
    remedy: `check that "ssh ${host} true" works without a prompt`,
  };
}
