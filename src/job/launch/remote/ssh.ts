import { quoteForShell } from '../../../base/host/terminal';
import type { RemoteShell } from './remote-shell';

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
