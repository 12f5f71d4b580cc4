// Other programs work in the store of node a, and node b and a client must come to see it. Nothing that they cache
// expires, so only a recall can show it to them. That this takes less than `revalidate` is tested in virtual time.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { connect } from 'fedfs';
import { needMounts, python, shell, startPython } from '../../frontends/fuse/mounts.mjs';
import { DISKS, needDisks } from '../../store/disks.mjs';
import { eventually, prepareCluster } from '../../support/cluster.mjs';

/** Two of the monitor's rounds, after which what was read is watched. */
const SETTLE_MS = 250;
const CONFIG = { revalidate: '400ms', failureTimeout: '60s' };

const TAKE_ALL_WATCHES = `
import ctypes, os, sys
open('/proc/sys/user/max_inotify_watches', 'w').write('200')
libc = ctypes.CDLL(None)
inotify = libc.inotify_init()
for index in range(201): libc.inotify_add_watch(inotify, b'/proc/self/fd/%d' % os.memfd_create('watched', 0), 2)
os.execv(sys.argv[1], sys.argv[1:])`;

/** Runs node a in a user namespace, whose watches another program has taken. */
const WITHOUT_WATCHES = {
  address: () => '127.0.0.1',
  commandOn: (name, command, args) =>
    name === 'a' && args.includes('node')
      ? ['unshare', ['-Ur', '/usr/bin/python3', '-c', TAKE_ALL_WATCHES, command, ...args]]
      : [command, args],
};

let caseCount = 0;

class Federation {
  async start({ hosts, disk, config, isPortable, isOwnNode } = {}) {
    this.isOwnNode = isOwnNode;
    const cluster = (this.cluster = await prepareCluster(3, {
      config: { ...CONFIG, ...config },
      nodes: { [isOwnNode ? 'a' : 'b']: { mount: true } },
      hosts,
    }));
    const [a, b, c] = cluster.nodes;
    if (disk) DISKS[disk](a.dir);
    await Promise.all([a.start({ env: isPortable ? { FEDFS_ADDON_DIR: '/nowhere' } : {} }), b.start(), c.start()]);
    this.client = await connect({ config: cluster.configFile });
  }

  /** Runs `script` in a new directory of a's store, which `$C` names in c's. */
  async begin(script) {
    this.path = `/case-${++caseCount}`;
    [this.store, this.otherStore] = ['a', 'c'].map((name) => this.cluster.node(name).dir + this.path);
    this.mounted = this.cluster.node(this.isOwnNode ? 'a' : 'b').mount + this.path;
    fs.mkdirSync(this.store);
    await this.run(script);
  }

  run(script) {
    return shell({ a: this.store, b: this.mounted, c: this.otherStore }, `cd $A; ${script}`);
  }

  /** Each `fs` to look through, and the directory's path for it. */
  get ways() {
    return [[fs.promises, this.mounted], ...(this.isOwnNode ? [] : [[this.client.fs, this.path]])];
  }

  /** Waits until `look` gives `expected` in all ways. */
  async shows(look, expected) {
    for (const [through, top] of this.ways) {
      let seen;
      const isRight = async () =>
        isDeepStrictEqual((seen = await look(through, top).catch(({ code }) => code)), expected);
      await eventually(isRight, 30_000).catch(() => assert.deepEqual(seen, expected, `under ${top}`));
    }
  }

  /** As `shows`, and again once the answer can be cached for good. */
  async caches(look, expected) {
    for (let times = 0; times < 2; times++) await this.shows(look, expected).then(() => sleep(SETTLE_MS));
  }

  async counters() {
    return (await this.cluster.json(['stats'])).nodes.a;
  }

  async close() {
    await this.client?.close();
    await this.cluster?.close();
  }
}

const text = (name) => (through, top) => through.readFile(`${top}/${name}`, 'utf8');
const names = (name) => async (through, top) => (await through.readdir(`${top}/${name}`)).sort();
const field = (name, key) => async (through, top) => (await through.stat(`${top}/${name}`))[key];
const target = (name) => (through, top) => through.readlink(`${top}/${name}`);

/** What is there at first, what is looked at and seen, and then pairs of a change and what is seen after it. */
const CASES = {
  'a write in place': ['printf old > f', text('f'), 'old', 'printf new | dd of=f conv=notrunc', 'new'],
  'a write that keeps its times': [
    'printf old > f',
    text('f'),
    'old',
    'cp -p f t; printf new > f; touch -r t f',
    'new',
  ],
  "an editor's saves": [
    ...['printf 1 > f', text('f'), '1'],
    ...['printf 2 > f.new; mv f.new f', '2', 'mv f f~; printf 3 > f; rm f~', '3'],
  ],
  'a write through a link outside the store': [
    ...['printf old > f; ln f ../../outside', text('f'), 'old'],
    ...['printf new > ../../outside', 'new'],
  ],
  'a write through a link that is made later, and removed': [
    ...['printf old > f', text('f'), 'old'],
    ...['ln f ../../later; printf new > ../../later; rm ../../later', 'new'],
  ],
  "a file's mode": ['touch f; chmod 644 f', field('f', 'mode'), 0o100644, 'chmod 600 f', 0o100600],
  "a directory's mode": ['mkdir -m 755 d', field('d', 'mode'), 0o40755, 'chmod 700 d', 0o40700],
  "a directory's time alone": ['mkdir d; touch -d @1 d', field('d', 'mtimeMs'), 1000, 'touch -m -d @2 d', 2000],
  "a link's target": ['ln -s old l', target('l'), 'old', 'ln -sfn new l', 'new'],
  'a name that comes and goes': ['mkdir d', text('d/f'), 'ENOENT', 'printf new > d/f', 'new', 'rm d/f', 'ENOENT'],
  'ancestors that change places': [
    ...['mkdir -p x/1/2 y/1/2; printf x > x/1/2/f; printf y > y/1/2/f', text('x/1/2/f'), 'x'],
    ...['mv x z; mv y x', 'y', 'printf new > x/1/2/f', 'new', 'mv x y', 'ENOENT'],
  ],
  'a directory that is made anew': [
    ...['mkdir d; touch d/old', names('d'), ['old']],
    ...['rm -r d; mkdir d', [], 'touch d/new', ['new']],
  ],
  'a directory that appears in a second store': [
    ...['mkdir -p 1/2; touch 1/2/a', names('1/2'), ['a']],
    ...['mkdir -p $C/1/2; touch $C/1/2/c', ['a', 'c'], 'touch $C/1/2/d', ['a', 'c', 'd'], 'rm -r $C', ['a']],
  ],
};

/** It maps a file and closes the descriptor. For each SIGUSR1 it stores the next of `words`, and then it ends. */
function startMapper(path, words) {
  const script = `
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    libc = ctypes.CDLL(None)
    libc.mmap.restype = ctypes.c_void_p
    fd = os.open(args[0], os.O_RDWR)
    address = libc.mmap(None, ctypes.c_size_t(3), 3, mmap.MAP_SHARED, fd, ctypes.c_long(0))
    os.close(fd)
    say('mapped', ctypes.string_at(address, 3))
    for word in args[1:]:
      signal.sigwait([signal.SIGUSR1])
      ctypes.memmove(address, word.encode(), 3)`;
  return startPython(script, [path, ...words]);
}

function showsMappings(federation) {
  it('each store to a mapping, though only the first moves the times', async () => {
    await federation.begin('printf old > f');
    await federation.caches(text('f'), 'old');
    const mapper = startMapper(`${federation.store}/f`, ['one', 'two', 'end']);
    try {
      await mapper.printed(/mapped/);
      for (const word of ['one', 'two', 'end']) {
        mapper.child.kill('SIGUSR1');
        await federation.caches(text('f'), word);
      }
    } finally {
      await mapper.stop();
    }
  });

  it('each store to a mapping, through a descriptor that stays open', async () => {
    await federation.begin('printf old > f');
    const mapper = startMapper(`${federation.store}/f`, ['one', 'two', 'end']);
    const files = new Map();
    const read = async (through, top) => {
      if (!files.has(top)) files.set(top, await through.open(`${top}/f`));
      return (await files.get(top).read(Buffer.alloc(3), 0, 3, 0)).buffer.toString();
    };
    try {
      await mapper.printed(/mapped/);
      await federation.caches(read, 'old');
      for (const word of ['one', 'two', 'end']) {
        mapper.child.kill('SIGUSR1');
        await federation.caches(read, word);
      }
    } finally {
      await Promise.all([mapper.stop(), ...[...files.values()].map((file) => file.close())]);
    }
  });

  it('a store to a mapping that lasts only a moment', async () => {
    await federation.begin('printf old > f');
    await federation.caches(text('f'), 'old');
    const script = `
      with open(args[0], 'r+b') as file, mmap.mmap(file.fileno(), 3) as mapping: mapping[:] = mapping[:].upper()`;
    await python(script, [`${federation.store}/f`]);
    await federation.shows(text('f'), 'OLD');
  });
}

function showsEachChange(federation, titles = Object.keys(CASES)) {
  // They run side by side, since most of their time is spent waiting.
  let outcomes;
  async function run([setUp, look, first, ...steps]) {
    const own = Object.create(federation);
    await own.begin(setUp);
    await own.caches(look, first);
    for (let at = 0; at < steps.length; at += 2) await own.run(steps[at]).then(() => own.caches(look, steps[at + 1]));
  }
  for (const title of titles) {
    it(title, async () => {
      outcomes ??= Promise.allSettled(titles.map((each) => run(CASES[each])));
      const outcome = (await outcomes)[titles.indexOf(title)];
      if (outcome.status === 'rejected') throw outcome.reason;
    });
  }
}

function useFederation(options) {
  const federation = new Federation();
  before(async function () {
    needMounts(this, 'python3', 'unshare');
    if (options?.disk) needDisks(this);
    await federation.start(options);
  });
  after(() => federation.close());
  return federation;
}

describe("other programs' changes in a store show on other nodes @slow", () => {
  describe('with inotify', () => {
    const federation = useFederation();
    showsEachChange(federation);
    showsMappings(federation);

    it('a file system that is mounted on a directory, and unmounted', async () => {
      await federation.begin('mkdir d e; printf under > d/f; printf over > e/f');
      await federation.caches(text('d/f'), 'under');
      await federation.run('mount --bind e d');
      await federation.caches(text('d/f'), 'over');
      await federation.run('umount -l d');
      await federation.shows(text('d/f'), 'under');
    });

    it('after it has overflowed', async () => {
      await federation.begin('mkdir busy quiet; printf old > quiet/f; touch busy/0');
      await federation.caches(names('busy'), ['0']);
      await federation.caches(names('quiet'), ['f']);
      await federation.caches(text('quiet/f'), 'old');
      const flood = `
        os.chdir(args[0])
        for index in range(int(open('/proc/sys/fs/inotify/max_queued_events').read()) // 4 + 1):
          os.rename('busy/0', 'busy/1'); os.rename('busy/1', 'busy/0')
        with open('quiet/g', 'w') as file: file.write('new')
        os.link('quiet/g', 'quiet/h'); os.rename('quiet/h', 'quiet/f')`;
      const home = federation.cluster.node('a');
      home.signal('SIGSTOP');
      await python(flood, [federation.store]).finally(() => home.signal('SIGCONT'));
      await federation.shows(names('quiet'), ['f', 'g']);
      await federation.shows(text('quiet/f'), 'new');
      await federation.run('rm quiet/g');
      await federation.shows(names('quiet'), ['f']);
    });

    it('in a directory of 200,000 names that FedFS is changing too', async function () {
      this.timeout(600_000);
      await federation.begin('mkdir ../../large; touch ../../large/first');
      const fill = `
        for index in range(200_000):
          if index % 50_000 == 0: os.mknod(source := f'{args[0]}/{index}')
          else: os.link(source, f'{args[0]}/{index}')`;
      await python(fill, [`${federation.cluster.root}/large`]);
      await federation.run('mv ../../large .');
      const count = async (through, top) => (await through.readdir(`${top}/large`)).length;
      await federation.shows(count, 200_001);
      await federation.caches(text('large/outside'), 'ENOENT');
      await federation.caches(text('large/first'), '');

      let [isBusy, removed] = [true, 0];
      const removing = (async () => {
        while (isBusy) await fs.promises.unlink(`${federation.mounted}/large/${removed++}`);
      })();
      try {
        await eventually(() => removed > 100);
        await federation.run('printf new > large/outside; rm large/first');
        await federation.shows(text('large/outside'), 'new');
        await federation.shows(text('large/first'), 'ENOENT');
      } finally {
        isBusy = false;
        await removing;
      }
      await federation.shows(count, 200_001 - removed);
    });
  });

  describe('with no watches left', () => {
    const federation = useFederation({ hosts: WITHOUT_WATCHES });
    showsEachChange(federation);
    showsMappings(federation);

    it('which stats tells, with the remedy', async () => {
      await federation.begin('mkdir d');
      await federation.caches(names('d'), []);
      const { watches, polled } = await federation.counters();
      assert.deepEqual([watches, polled > 0], [0, true]);
      await federation.client.fs.writeFile(`${federation.path}/d/f`, '');
      await eventually(async () => (await federation.counters()).unwatched > 0);
      assert.match(await federation.cluster.output(['stats']), /could not be watched.* on a .*max_user_watches/);
    });
  });

  describe('without the addon', () => {
    const federation = useFederation({ isPortable: true });
    showsEachChange(federation);
    showsMappings(federation);
  });

  describe('with replicas', () => {
    const federation = useFederation({ config: { replicas: 2 } });
    // What becomes of the copies of a file that a program changes is tested with the replicas.
    showsEachChange(federation, ["a directory's mode", 'a name that comes and goes', 'a write in place']);
  });

  describe("on the store's own node, whose mount has no passthrough", () => {
    const federation = useFederation({ isOwnNode: true, config: { migration: 'adaptive' } });
    showsEachChange(federation);
    showsMappings(federation);
  });

  describe('on tmpfs with no watches left', () => {
    showsMappings(useFederation({ disk: 'tmpfs', hosts: WITHOUT_WATCHES }));
  });

  for (const disk of ['tmpfs', 'overlayfs']) {
    describe(`on ${disk}`, () => {
      const federation = useFederation({ disk });
      showsEachChange(federation, ['a write in place', "an editor's saves", 'a name that comes and goes']);
      showsMappings(federation);
    });
  }
});
