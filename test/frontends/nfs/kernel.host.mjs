// Linux's own client, in the guest, mounts two nodes on the host, writes through one and checks through the other.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { eventually, freePort, prepareCluster } from '../../support/cluster.mjs';
import { startGuestShell } from '../../support/guest-shell.mjs';
import { TAP } from '../../support/guest.mjs';

const ENTRIES = 5000;
/**
 * The programs make some 300,000 calls on `ENTRIES`. Where a call takes the emulator longer than this, that would take most of
 * an hour, and they get a tenth as many entries unless FEDFS_FULL_SIZE is set.
 */
const SLOW_CALL_MS = 2;
const USERS = { root: 0, user: 1000 };
const GUEST_LIMIT_SECONDS = 1200;

/**
 * In each 50 entries: a read-only file, an empty one, a symbolic link, a directory, and hard links for the rest.
 * A call takes milliseconds under emulation, and a hard link takes the fewest.
 */
function makeSource(folder, uid, entries) {
  fs.mkdirSync(folder, { recursive: true });
  for (let index = 0; index < entries; index++) {
    const [file, kind] = [path.join(folder, `entry-${index}`), index % 50];
    if (kind === 0) fs.writeFileSync(file, `${index}\n`.repeat(1 + index / 10), { mode: 0o444 });
    else if (kind === 1) fs.writeFileSync(file, '');
    else if (kind === 2) fs.symlinkSync('entry-0', file);
    else if (kind === 3) fs.mkdirSync(file);
    else fs.linkSync(path.join(folder, `entry-${index - kind}`), file);
    if (kind <= 3) fs.lchownSync(file, uid, uid);
  }
  fs.chownSync(folder, uid, uid);
}

describe("Linux's NFS client, on two nodes", () => {
  let cluster, guest;

  /** In the guest's home folder, where the nodes are mounted at `A` and `B`. */
  const sh = (script, uid) => guest.run(script, uid);

  /** With the command that the node printed. */
  async function mount(name, source, point) {
    const { program } = cluster.node(name);
    const [, command] = await eventually(() => /(mount -t nfs .*:)\/ \/mnt/.exec(program.stderr));
    await sh(`mkdir ${point}; ${command}${source} ${point}`);
  }

  /** Names, types, modes, owners, link counts, and for files their sizes and times. */
  const describeTree = (folder) =>
    sh(`cd ${folder}; find . -type d -printf '%p %m %U\n' -o -printf '%p %y %m %U %n %s %Ts %l\n' | sort`);

  before(async () => {
    const config = { nfsAllow: [TAP.network], nfsRootSquash: false, failureTimeout: '60s', revalidate: '60s' };
    const serveOn = async (host) => ({ nfs: `${host}:${await freePort()}` });
    const nodes = { a: await serveOn(TAP.hosts[0]), b: await serveOn(TAP.hosts[1]) };
    cluster = await prepareCluster({ a: {}, b: { '/sub/dir/file': 'inside' } }, { config, nodes });
    makeSource(path.join(cluster.node('a').dir, 'listed'), USERS.root, ENTRIES);
    for (const [who, uid] of Object.entries(USERS)) {
      for (const entries of [ENTRIES, ENTRIES / 10]) {
        const folder = path.join(cluster.root, `${entries}`);
        makeSource(path.join(folder, `source-${who}`), uid, entries);
        execFileSync('tar', ['--numeric-owner', '-cf', `${who}.tar`, `source-${who}`], { cwd: folder });
      }
    }
    await cluster.start();
    guest = await startGuestShell(cluster.root, GUEST_LIMIT_SECONDS);
    await mount('a', '/', 'A');
    await mount('b', '/', 'B');
  });

  after(async () => {
    await guest?.stop();
    await cluster?.close();
  });

  it('mounts a subdirectory', async () => {
    await mount('a', '/sub/dir', 'sub');
    assert.equal(await sh('cat sub/file'), 'inside');
  });

  it(`lists ${ENTRIES} entries exactly, with hard links among them and while deleting`, async () => {
    const store = path.join(cluster.node('a').dir, 'listed');
    const expected = fs.readdirSync(store).sort();
    // Unlike find and rm, this deletes between one read of the directory and the next.
    const lister = `chdir "B/listed" and opendir my $folder, "." or die $!;
      while (readdir $folder) {
        next if /^[.]/;
        print;
        unlink or die $! if ++$count % 50 == 0 && !(lstat && -d _);
      }`;
    const lines = (text) => text.trimEnd().split('\n');
    const seen = lines(await sh(`perl -le '${lister}'`));
    assert.deepEqual(seen.toSorted(), expected);
    const isDirectory = (name) => fs.lstatSync(path.join(store, name), { throwIfNoEntry: false })?.isDirectory();
    const kept = seen.filter((name, index) => (index + 1) % 50 !== 0 || isDirectory(name));
    assert.deepEqual(lines(await sh('ls -A A/listed')), kept.sort());
  });

  describe('as root and as an ordinary user, side by side', () => {
    const users = Object.entries(USERS).map(([who, uid]) => {
      return { who, uid, source: `source-${who}`, viaA: `A/${who}`, viaB: `B/${who}` };
    });

    /** Both finish before either's failure is reported, so that nothing runs on into the next test. */
    const asEach = (work) => async () => {
      const runs = users.map(work);
      await Promise.allSettled(runs);
      await Promise.all(runs);
    };

    let entries;

    before(async () => {
      const timeMisses = async (count) => {
        const startMs = performance.now();
        await sh(`perl -e 'lstat "A/missing-${count}-$_" for 1..${count}'`);
        return performance.now() - startMs;
      };
      await timeMisses(2);
      const callMs = ((await timeMisses(1001)) - (await timeMisses(1))) / 1000;
      entries = callMs > SLOW_CALL_MS && !process.env.FEDFS_FULL_SIZE ? ENTRIES / 10 : ENTRIES;
      console.log(`      A call takes ${callMs.toFixed(1)} ms here, so the programs get ${entries} entries.`);
      await asEach(({ who, uid, viaA }) =>
        sh(`tar -xpf ${cluster.root}/${entries}/${who}.tar; install -d -o ${uid} -g ${uid} ${viaA}`),
      )();
    });

    it(
      'unpacks the entries with tar, and finds them the same through the other node',
      asEach(async ({ uid, source, viaA, viaB }) => {
        await sh(`tar -c ${source} | tar -xp -C ${viaA}`, uid);
        await sh(`diff -r --no-dereference ${source} ${viaB}/${source}`, uid);
        const tree = await describeTree(`${viaB}/${source}`);
        assert.equal(tree, await describeTree(source));
        assert.equal(tree.match(/^\.\/entry-/gm).length, entries);
      }),
    );

    it(
      'copies them with cp -a',
      asEach(async ({ uid, source, viaA, viaB }) => {
        await sh(`cp -a ${viaB}/${source} ${viaB}/copy`, uid);
        assert.equal(await describeTree(`${viaA}/copy`), await describeTree(source));
      }),
    );

    it(
      'commits them with git, and checks the repository through the other node',
      asEach(async ({ uid, source, viaA, viaB }) => {
        const author = '-c user.name=test -c user.email=test@example.org';
        await sh(`cd ${viaA}/${source}; git init -q -b main; git add .; git ${author} commit -qm all`, uid);
        await sh(`cd ${viaB}/${source}; git fsck --strict`, uid);
        const files = await sh(`git -C ${viaB}/${source} ls-tree --name-only HEAD`, uid);
        assert.equal(files, await sh(`find ${source} ! -type d -printf '%f\n' | sort`));
      }),
    );

    it(
      'removes them with rm -r, and while listing',
      asEach(async ({ who, uid, source, viaA, viaB }) => {
        await sh(`rm -rf ${viaA}/${source}`, uid);
        await sh(`find ${viaB}/copy -delete`, uid);
        assert.deepEqual(
          cluster.nodes.flatMap(({ dir }) => fs.readdirSync(path.join(dir, who))),
          [],
        );
      }),
    );
  });

  it('finishes a copy, with the right bytes, when its server is killed and restarted', async () => {
    await sh('head -c 16M /dev/urandom >large; mkdir A/restart');
    const node = cluster.node('a');
    // The copy holds its directory and its file open, and goes on only once the server is dead.
    const copy = sh(`cd A/restart
      { head -c 8M ~/large; until [[ -e ~/killed ]]; do sleep 0.2; done; tail -c 8M ~/large; } >copy
      cp ~/large second`);
    await eventually(() => fs.existsSync(path.join(node.dir, 'restart/copy')));
    await node.kill();
    await sh('touch killed');
    await Promise.all([node.start(), copy]);
    await sh('cmp large B/restart/copy; cmp large B/restart/second');
  });
});
