// Real `fedfs node` processes on scratch stores:
//
//   const cluster = await startCluster({ a: { '/dir/file': 'text' }, b: {} }, { config: { placement: 'manager' } });
//   const { status, stdout, stderr } = await cluster.fedfs(['ls', '/dir']);
//   await cluster.node('b').kill();
//   await cluster.close();
import { spawn, spawnSync } from 'node:child_process';
import { randomBytes, randomInt } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import os from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const FEDFS = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

const STOP_LIMIT_MS = 20_000;

/** A fresh directory that every user can enter. */
export function makeScratch() {
  const folder = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), 'fedfs-test-')));
  fs.chmodSync(folder, 0o755);
  return folder;
}

export function mountsUnder(folder) {
  const points = fs
    .readFileSync('/proc/self/mounts', 'utf8')
    .split('\n')
    .map((line) => line.split(' ')[1] ?? '');
  return points
    .map((point) => point.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8))))
    .filter((point) => point.startsWith(`${folder}/`));
}

/** Removes `folder`, with any mount or read-only directory in it. */
export function removeScratch(folder) {
  for (const point of mountsUnder(folder).reverse()) {
    if (spawnSync('umount', ['-l', point]).status !== 0) spawnSync('fusermount3', ['-uz', point]);
  }
  if (process.getuid() !== 0) spawnSync('chmod', ['-R', 'u+rwX', folder]);
  spawnSync('rm', ['-rf', '--one-file-system', folder]);
}

/** In a tree, a string or buffer is a file, `null` is a directory and `{ link }` is a symbolic link. */
export function writeTree(folder, tree) {
  fs.mkdirSync(folder, { recursive: true });
  for (const [name, content] of Object.entries(tree)) {
    const file = path.join(folder, name);
    fs.mkdirSync(content === null ? file : path.dirname(file), { recursive: true });
    if (typeof content === 'string' || content instanceof Uint8Array) fs.writeFileSync(file, content);
    else if (content !== null) fs.symlinkSync(content.link, file);
  }
}

/** The inverse of `writeTree`, for text files. Only empty directories are listed, and no replica journal. */
export function readTree(folder, prefix = '') {
  const entries = fs
    .readdirSync(folder + prefix, { withFileTypes: true })
    .filter(({ name }) => !(prefix === '' && name === '.fedfs-replicas'));
  if (entries.length === 0 && prefix !== '') return { [prefix]: null };
  const parts = entries.map((entry) => {
    const name = `${prefix}/${entry.name}`;
    if (entry.isDirectory()) return readTree(folder, name);
    if (entry.isSymbolicLink()) return { [name]: { link: fs.readlinkSync(folder + name) } };
    return { [name]: fs.readFileSync(folder + name, 'utf8') };
  });
  return Object.assign({}, ...parts);
}

const portsGiven = new Set();

/** A free loopback port. It is below those that the kernel hands out, so no connection takes it while a node is down. */
export async function freePort() {
  for (;;) {
    const port = randomInt(10_000, 32_000);
    if (portsGiven.has(port)) continue;
    const server = net.createServer().listen(port, '127.0.0.1');
    try {
      await once(server, 'listening');
    } catch (error) {
      if (error.code === 'EADDRINUSE') continue;
      throw error;
    }
    await new Promise((resolve) => server.close(resolve));
    portsGiven.add(port);
    return port;
  }
}

/** Polls until `condition` gives something truthy, and returns that. */
export async function eventually(condition, limitMs = 60_000) {
  for (const endMs = performance.now() + limitMs; performance.now() < endMs; await sleep(25)) {
    const result = await condition();
    if (result) return result;
  }
  throw new Error(`Still false after ${limitMs} ms: ${condition}`);
}

/** A program whose output so far is in `stdout` and `stderr`. */
export class Program {
  stdout = '';
  stderr = '';

  /** @param options As for `spawn`, and `input` and `encoding`. `env` adds to this process's, less its federation. */
  constructor(command, args, { input, encoding = 'utf8', env, ...options } = {}) {
    // Extra certificates are of no use here, and double the time that Node takes to start.
    const inherited = {
      ...process.env,
      FEDFS_CONFIG: undefined,
      FEDFS_NODE: undefined,
      NODE_EXTRA_CA_CERTS: undefined,
    };
    this.child = spawn(command, args, { ...options, env: { ...inherited, ...env } });
    this.child.stdin.on('error', () => undefined).end(input);
    this.child.stdout.setEncoding(encoding).on('data', (text) => (this.stdout += text));
    this.child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.ended = once(this.child, 'close').then(([status, signal]) => {
      return { status, signal, stdout: this.stdout, stderr: this.stderr };
    });
  }

  get isRunning() {
    return this.child.exitCode === null && this.child.signalCode === null;
  }

  /** Resolves once stdout matches `pattern`, and fails with stderr if the program ends first. */
  printed(pattern) {
    return new Promise((resolve, reject) => {
      const check = () => pattern.test(this.stdout) && resolve();
      this.child.stdout.on('data', check);
      check();
      this.ended.then(
        ({ status, signal, stderr }) => reject(new Error(`Ended with ${status ?? signal}: ${stderr}`)),
        reject,
      );
    });
  }

  /** Asks it to end, and kills it if it does not. */
  async stop(signal = 'SIGTERM') {
    this.child.kill(signal);
    this.child.kill('SIGCONT');
    const timer = setTimeout(() => this.child.kill('SIGKILL'), STOP_LIMIT_MS);
    return this.ended.finally(() => clearTimeout(timer));
  }
}

export function spawnFedfs(args, options) {
  return new Program(process.execPath, [FEDFS, ...args], options);
}

/** @returns {Promise<{ status: number | null, signal: string | null, stdout: string, stderr: string }>} */
export function fedfs(args, options) {
  return spawnFedfs(args, options).ended;
}

class ClusterNode {
  #cluster;
  /** The latest process. */
  program;

  constructor(cluster, { name, address, dir, mount, nfs }) {
    this.#cluster = cluster;
    Object.assign(this, { name, address, dir, mount, nfs, nfsPort: nfs && Number(nfs.split(':').at(-1)) });
  }

  get pid() {
    return this.program.child.pid;
  }

  /** Starts it, at first or again. Resolves when it is ready. @param options As for `Program`. */
  start(options) {
    this.program = this.#cluster.spawn(['node', '--name', this.name], { on: this.name, ...options });
    return this.program.printed(/^ready$/m);
  }

  /** SIGTERM. @returns how it ended, as `fedfs` does. */
  stop() {
    return this.program.stop();
  }

  kill() {
    return this.program.stop('SIGKILL');
  }

  /** For SIGSTOP and SIGCONT. */
  signal(signal) {
    this.program.child.kill(signal);
  }

  async restart() {
    await this.kill();
    await this.start();
  }

  tree() {
    return readTree(this.dir);
  }
}

class Cluster {
  #programs = new Set();
  #options;

  constructor(root, config, options) {
    this.#options = options;
    this.root = root;
    /** In the file's shape, with absolute paths. */
    this.config = config;
    this.configFile = path.join(root, 'cluster.json');
    this.nodes = config.nodes.map((node) => new ClusterNode(this, node));
  }

  node(name) {
    return this.nodes.find((node) => node.name === name);
  }

  async start() {
    await Promise.all(this.nodes.map((node) => node.start()));
  }

  /** A `fedfs` command against this federation. `close` ends it. @param options.on Which of `hosts` runs it. */
  spawn(args, { on = this.nodes[0].name, ...options } = {}) {
    const { uid, gid = uid, env, hosts } = this.#options;
    const environment = { FEDFS_CONFIG: this.configFile, ...env, ...options.env };
    const here = [process.execPath, [FEDFS, ...args]];
    const program = new Program(...(hosts?.commandOn(on, ...here) ?? here), {
      cwd: this.root,
      uid,
      gid,
      ...options,
      env: environment,
    });
    this.#programs.add(program);
    const forget = () => this.#programs.delete(program);
    program.ended.then(forget, forget);
    return program;
  }

  fedfs(args, options) {
    return this.spawn(args, options).ended;
  }

  /** The stdout of a command that must succeed. */
  async output(args, options) {
    const { status, signal, stdout, stderr } = await this.fedfs(args, options);
    if (status !== 0) throw new Error(`fedfs ${args.join(' ')} ended with ${status ?? signal}: ${stderr}`);
    return stdout;
  }

  async json(args, options) {
    return JSON.parse(await this.output([...args, '--json'], options));
  }

  async close() {
    await Promise.allSettled([...this.#programs].map((program) => program.stop()));
    removeScratch(this.root);
  }
}

/**
 * Writes the stores and the configuration, and starts nothing.
 *
 * @param trees Each node's tree by its name (see `writeTree`), or a count of empty nodes named a, b, c...
 * @param options.config More keys for the configuration's top level.
 * @param options.nodes More keys by node name. `mount: true` and `nfs: true` choose a path and a port.
 * @param options.uid Who owns the stores and runs the nodes and commands, with `options.gid`.
 * @param options.hosts A `Hosts` of namespaces.mjs. Each node runs on the host of its name, and commands on the first's.
 * @param options.env More variables for every process.
 */
export async function prepareCluster(trees, options = {}) {
  const root = makeScratch();
  const numbered = (_, index) => [index < 26 ? String.fromCharCode(97 + index) : `n${index + 1}`, {}];
  const stores = typeof trees === 'number' ? Array.from({ length: trees }, numbered) : Object.entries(trees);
  const nodes = [];
  for (const [name, tree] of stores) {
    const node = {
      name,
      address: `${options.hosts?.address(name) ?? '127.0.0.1'}:${await freePort()}`,
      dir: path.join(root, name),
      ...options.nodes?.[name],
    };
    writeTree(node.dir, tree);
    if (node.mount === true) fs.mkdirSync((node.mount = path.join(root, `mnt-${name}`)));
    if (node.nfs === true) node.nfs = `127.0.0.1:${await freePort()}`;
    nodes.push(node);
  }
  const secretFile = path.join(root, 'secret');
  fs.writeFileSync(secretFile, randomBytes(32), { mode: 0o600 });
  const cluster = new Cluster(root, { secretFile, ...options.config, nodes }, options);
  fs.writeFileSync(cluster.configFile, JSON.stringify(cluster.config, undefined, 2));
  if (options.uid !== undefined) spawnSync('chown', ['-hR', `${options.uid}:${options.gid ?? options.uid}`, root]);
  return cluster;
}

/** `prepareCluster`, then every node started and ready. */
export async function startCluster(trees, options) {
  const cluster = await prepareCluster(trees, options);
  try {
    await cluster.start();
  } catch (error) {
    await cluster.close();
    throw error;
  }
  return cluster;
}
