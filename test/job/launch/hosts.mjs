// A login host and three compute hosts, each with its own network, processes, name, /tmp, /home and /srv/scratch. They
// share only the read-only package, and /srv/shared for the tests that ask for it. Nothing of them shows on the real
// machine, and they end with the process that made them.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { eventually, makeScratch, Program, readTree, removeScratch, writeTree } from '../../support/cluster.mjs';

export const COMPUTE_HOSTS = ['gpu01', 'gpu02', 'gpu03'];
export const USER = { name: 'ada', id: 61_234 };
const NAMES = ['login', ...COMPUTE_HOSTS];
const PACKAGE = fileURLToPath(new URL('../../..', import.meta.url));
const PATH = '/srv/bin:/usr/sbin:/usr/bin:/sbin:/bin';
/** Names resolve to the first, as to a cluster's Ethernet. */
export const NETWORKS = { eth0: '10.1.0', ib0: '10.2.0' };

const addressOf = (name, network = 'eth0') => `${NETWORKS[network]}.${NAMES.indexOf(name) + 1}`;

// The shell stays as the host's init: it reaps orphans, and the host ends with its input.
const BOOT = `set -e
hostname "$NAME"
ip link set lo up
# Copies of other tests' mounts would pass for leftovers here, and would keep those alive after they are unmounted.
umount --all --types fuse.fedfs --lazy --no-canonicalize || true
mount -t tmpfs -o mode=755 tmpfs /srv
mkdir -p /srv/{bin,fedfs,shared,site,scratch}
touch /srv/bin/node
mount --bind "$NODE" /srv/bin/node
mount --bind -o ro "$PACKAGE" /srv/fedfs
mount --bind "$SITE" /srv/site
mount --bind "$SITE/shared" /srv/shared
printf '#!/bin/bash\\nexec /srv/bin/node /srv/fedfs/dist/cli/main.js "$@"\\n' > /srv/bin/fedfs
chmod 755 /srv/bin/fedfs
mknod -m 666 /srv/fuse c 10 229
mount --bind /srv/fuse /dev/fuse
for file in passwd group hosts; do mount --bind /srv/site/$file /etc/$file; done
for folder in /tmp /dev/shm; do mount -t tmpfs tmpfs $folder; done
for folder in /run /home; do mount -t tmpfs -o mode=755 tmpfs $folder; done
install -d -o ${USER.name} -g ${USER.name} /home/${USER.name} /srv/scratch
cd /
echo booted
read -r _`;

class Host {
  #init;
  /** Of its init, as the real machine numbers it. */
  pid;

  constructor(name) {
    this.name = name;
  }

  async boot(site) {
    const namespaces = ['--net', '--mount', '--uts', '--ipc', '--pid', '--fork', '--kill-child', '--mount-proc'];
    const env = { PATH, NAME: this.name, NODE: process.execPath, PACKAGE, SITE: site };
    this.#init = spawn('unshare', [...namespaces, 'bash', '--norc', '-c', BOOT], {
      env,
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    const [first] = await Promise.race([once(this.#init.stdout, 'data'), once(this.#init, 'exit')]);
    assert.equal(String(first), 'booted\n');
    this.pid = Number(fs.readFileSync(`/proc/${this.#init.pid}/task/${this.#init.pid}/children`, 'utf8'));
  }

  address(network) {
    return addressOf(this.name, network);
  }

  /** Where the real machine sees one of this host's paths. */
  path(path) {
    return `/proc/${this.pid}/root${path}`;
  }

  /** Writes a tree that belongs to the user. */
  async write(folder, tree) {
    writeTree(this.path(folder), tree);
    await this.asRoot(`chown -hR ${USER.name}: "$1"`, folder);
  }

  tree(folder) {
    return readTree(this.path(folder));
  }

  #enter(words, options) {
    return new Program('nsenter', ['--target', this.pid, '--all', 'env', '-i', `PATH=${PATH}`, ...words], options);
  }

  /** A script of the user's, in the home directory. */
  start(script, args = [], options = {}) {
    const asUser = ['setpriv', `--reuid=${USER.id}`, `--regid=${USER.id}`, '--clear-groups'];
    return this.#enter(
      [`HOME=/home/${USER.name}`, ...asUser, 'bash', '--norc', '-c', `cd; ${script}`, 'bash', ...args],
      options,
    );
  }

  /** The stdout of a script of the user's that must succeed. */
  output(script, ...args) {
    return outputOf(this.start(`set -eo pipefail; ${script}`, args));
  }

  asRoot(script, ...args) {
    return outputOf(this.#enter(['bash', '--norc', '-ec', script, 'bash', ...args]));
  }

  /** The user's live processes, with their ids on this host. */
  processes() {
    const read = (pid, file) => fs.readFileSync(this.path(`/proc/${pid}/${file}`), 'utf8');
    return fs.readdirSync(this.path('/proc')).flatMap((pid) => {
      try {
        const isUsers = /^\d+$/.test(pid) && read(pid, 'status').includes(`\nUid:\t${USER.id}\t`);
        const command = isUsers && read(pid, 'cmdline').replaceAll('\0', ' ').trim();
        return command ? [{ pid, command, environment: read(pid, 'environ') }] : [];
      } catch {
        return [];
      }
    });
  }

  /** All that a finished job must not leave. */
  leftovers() {
    const mounts = fs.readFileSync(`/proc/${this.pid}/mounts`, 'utf8').match(/^.* fuse\.fedfs /gm) ?? [];
    const folders = fs.readdirSync(this.path('/tmp')).filter((name) => name.startsWith('fedfs-'));
    return [...this.processes().map(({ command }) => command), ...mounts, ...folders].map(
      (it) => `${this.name}: ${it}`,
    );
  }

  /** Kills the user's processes, and empties the user's directories. */
  async reset() {
    const script = `kill -KILL "$@" || true
      awk '$3 == "fuse.fedfs" { print $2 }' /proc/mounts | xargs -r umount -l || true
      find /tmp /srv/scratch ${this.name === 'login' ? '/srv/shared' : ''} /home/${USER.name} -mindepth 1 -delete || true`;
    await this.asRoot(script, ...this.processes().map(({ pid }) => pid));
  }

  async halt() {
    if (!this.#init || this.#init.exitCode !== null) return;
    this.#init.stdin.end();
    await once(this.#init, 'exit');
  }
}

async function outputOf(program) {
  const { status, stdout, stderr } = await program.ended;
  assert.equal(status, 0, stdout + stderr);
  return stdout;
}

export class Site {
  /** Every host has this at /srv/site. */
  folder = makeScratch();
  hosts = NAMES.map((name) => new Host(name));
  login = this.hosts[0];
  compute = this.hosts.slice(1);

  async boot() {
    const extended = (file, line) => `${fs.readFileSync(file, 'utf8').trimEnd()}\n${line}\n`;
    writeTree(this.folder, {
      '/passwd': extended('/etc/passwd', `${USER.name}:*:${USER.id}:${USER.id}::/home/${USER.name}:/bin/bash`),
      '/group': extended('/etc/group', `${USER.name}:x:${USER.id}:`),
      '/hosts': ['127.0.0.1 localhost', ...NAMES.map((name) => `${addressOf(name)} ${name}`), ''].join('\n'),
      '/shared': null,
    });
    fs.chownSync(`${this.folder}/shared`, USER.id, USER.id);
    await Promise.all(this.hosts.map((host) => host.boot(this.folder)));
    for (const network of Object.keys(NETWORKS)) await this.#cable(network);
  }

  /** The login host has the bridge, so that the real machine needs none. */
  async #cable(network) {
    const configure = (host) => `ip address add ${host.address(network)}/24 dev ${network}; ip link set ${network} up`;
    await this.login.asRoot(`ip link add ${network} address 02:00:00:00:00:01 type bridge; ${configure(this.login)}`);
    const plug = async (host) => {
      const port = `${network}-${host.name}`;
      const ends = [port, 'netns', this.login.pid, 'type', 'veth', 'peer', network, 'netns', host.pid];
      await outputOf(new Program('ip', ['link', 'add', ...ends], { env: { PATH } }));
      await this.login.asRoot(`ip link set ${port} master ${network} up`);
      await host.asRoot(configure(host));
    };
    await Promise.all(this.compute.map(plug));
  }

  /** Waits until no host has a process, mount or private folder of the user's. */
  async becomesClean() {
    const leftovers = () => this.hosts.flatMap((host) => host.leftovers());
    await eventually(() => leftovers().length === 0).catch(() => assert.deepEqual(leftovers(), []));
  }

  async close() {
    await Promise.all(this.hosts.map((host) => host.halt()));
    removeScratch(this.folder);
  }
}
