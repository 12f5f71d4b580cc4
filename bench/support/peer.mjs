import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { makeScratch, Program, removeScratch } from '../../test/support/cluster.mjs';

const WITH_PEER = fileURLToPath(new URL('../tools/with-peer', import.meta.url));
/** Tells where things are, and keeps the peer up until its input ends. */
const STAY =
  'printf "%s\\t" "$PEER_PID" "$PEER_DIR" "$PEER_START_MS" "$PEER_NFS_URL" "$PEER_MOUNT" "$PEER_MOUNT2"; echo "$PEER_MOUNT3"; exec cat';
const COMMAND_LIMIT_MS = 120_000;
const TICKS_PER_SECOND = 100;

const programs = new Map();

/** Builds a C program in the suite's scratch directory, once, and gives its path. */
export function compile(source, { compiler = 'gcc', flags = [] } = {}) {
  const file = fileURLToPath(source);
  if (!programs.has(file)) {
    const folder = makeScratch();
    process.once('exit', () => removeScratch(folder));
    const program = path.join(folder, path.basename(file, '.c'));
    execFileSync(compiler, ['-O2', '-Wall', '-o', program, file, ...flags]);
    programs.set(file, program);
  }
  return programs.get(file);
}

/** Of a process, and of the children that it has waited for. */
function processorTicks(processFolder) {
  try {
    const fields = fs.readFileSync(`${processFolder}/stat`, 'utf8').split(') ').at(-1).split(' ');
    const [user, system, childrenUser, childrenSystem] = fields.slice(11, 15).map(Number);
    return { own: user + system, children: childrenUser + childrenSystem };
  } catch {
    return { own: 0, children: 0 };
  }
}

/** A file system of tools/with-peer, which stays up until it is closed. Only its commands see its mounts and network. */
export class Peer {
  #child;
  #exited;
  #pid;
  #uid;

  static async start(kind, env = {}) {
    const child = spawn(WITH_PEER, [kind, 'sh', '-c', STAY], {
      env: { ...process.env, ...env },
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    const exited = once(child, 'exit');
    for await (const line of createInterface(child.stdout)) {
      return new Peer({ kind, child, exited, uid: env.FEDFS_UID }, line.split('\t'));
    }
    throw new Error(`with-peer ${kind} ended with ${(await exited)[0]}.`);
  }

  constructor({ kind, child, exited, uid }, [pid, dir, startMs, nfsUrl, ...mounts]) {
    [this.#child, this.#exited, this.#pid, this.#uid] = [child, exited, pid, uid];
    const stores = [1, 2, 3].map((number) => `${dir}/data${number}`);
    Object.assign(this, { kind, dir, startMs: Number(startMs), nfsUrl, mounts, stores });
  }

  /** The program and arguments that run `command` in the peer's namespaces, as the user whose mounts they are. */
  commandFor(...command) {
    const namespaces = Object.entries({ mount: 'mnt', net: 'net', pid: 'pid_for_children' });
    const options = namespaces.map(([option, file]) => `--${option}=/proc/${this.#pid}/ns/${file}`);
    const user = this.#uid ? [`--setuid=${this.#uid}`, `--setgid=${this.#uid}`] : [];
    return ['nsenter', [...options, ...user, ...command.map(String)]];
  }

  /** The output of a command that must succeed. One that hangs is left for `close` to end. */
  run(...command) {
    return new Promise((resolve, reject) => {
      const fail = (why) => reject(new Error(`${why}, in \`${command.join(' ')}\``));
      const timer = setTimeout(fail, COMMAND_LIMIT_MS, `No end within ${COMMAND_LIMIT_MS / 1000} s`);
      new Program(...this.commandFor(...command)).ended
        .then(
          ({ status, stdout, stderr }) => (status === 0 ? resolve(stdout) : fail(stderr.trim() || `Status ${status}`)),
          reject,
        )
        .finally(() => clearTimeout(timer));
    });
  }

  /** So far, of its servers and of every command that this process has run. */
  processorSeconds() {
    const proc = `/proc/${this.#pid}/root/proc`;
    const pids = fs.readdirSync(proc).filter((name) => /^\d+$/.test(name));
    const servers = pids.reduce((sum, pid) => sum + processorTicks(`${proc}/${pid}`).own, 0);
    return (servers + processorTicks('/proc/self').children) / TICKS_PER_SECOND;
  }

  async close() {
    this.#child.stdin.destroy();
    await this.#exited;
  }
}
