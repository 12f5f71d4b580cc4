// What real programs cost in requests when they first meet another node's tree.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { numbered } from '../../federal/support.mjs';
import { prepareCluster } from '../../support/cluster.mjs';
import { RequestLog } from '../../support/requests.mjs';
import { needMounts, python, shell } from './mounts.mjs';

const [DIRECTORIES, FILES] = [1 + 5 + 25 + 125, 125 * 8];
const HUGE = 10_000;
const DATA_SET = numbered(2000, (index) => `/set/${Math.floor(index / 100)}/${index}`);
const PACKAGES = ['asyncio', 'concurrent', 'email', 'http', 'json', 'logging', 'unittest', 'urllib', 'xml'];

/** Each has a tree of its own, `$T`, and prints how many files it has met. */
const WALKS = {
  find: 'find "$T" -type f | wc -l',
  du: 'du -a "$T" | grep -c file',
  'ls -lR': 'ls -lR "$T" | grep -c file',
  'os.walk': `python3 -c 'import os, sys; print(sum(len(files) for _, _, files in os.walk(sys.argv[1])))' "$T"`,
  tar: 'tar -C "$T" -cf - . | tar -tf - | grep -c file',
};
const treeOf = (walk) => `tree-${Object.keys(WALKS).indexOf(walk)}`;

const FILL = `
    import compileall, itertools, shutil
    store, *trees = args
    def write(path):
      os.makedirs(os.path.dirname(path), exist_ok=True)
      with open(path, 'w') as file: file.write('x' * 1000)
    for tree in trees:
      for a, b, c, index in itertools.product(range(5), range(5), range(5), range(8)):
        write(f'{store}/{tree}/{a}/{b}/{c}/file{index}')
    for path in ${JSON.stringify(DATA_SET)}: write(store + path)
    for index in range(1000): write(f'{store}/doomed/{index % 5}/{index}')
    os.mkdir(store + '/huge')
    for index in range(${HUGE}): os.mknod(f'{store}/huge/{index}')
    for name in ${JSON.stringify(PACKAGES)}:
      shutil.copytree(f'{os.path.dirname(os.__file__)}/{name}', f'{store}/python/{name}')
    assert compileall.compile_dir(store + '/python', quiet=1)`;

describe("a program's first pass over another node's files, on the mount @slow", function () {
  this.timeout(120_000);
  let log, cluster, mounts, store;

  before(async function () {
    needMounts(this, 'python3', 'git', 'tar');
    log = new RequestLog();
    cluster = await prepareCluster(4, { nodes: { b: { mount: true } }, env: log.env });
    store = cluster.node('a').dir;
    await python(FILL, [store, 'repository', ...Object.keys(WALKS).map(treeOf)]);
    const commit = 'git init -q && git add . && git -c user.name=n -c user.email=n@example.org commit -qm first';
    // An index that is no newer than its files has git read them all.
    await shell({}, `cd ${store}/repository && find . -type f -exec touch -d yesterday {} + && ${commit}`);
    await cluster.start();
    mounts = { b: cluster.node('b').mount };
  });

  after(async () => {
    await cluster?.close();
    log?.close();
  });

  const bytesSent = async () => (await cluster.json(['stats'])).nodes.a.bytesRead;

  it('does not pull in the data set for a rank that lists it and reads its own 1/64', async () => {
    const before = await bytesSent();
    const script = `
      import glob, random
      paths = sorted(glob.glob(args[0] + '/*/*'))
      random.Random(1).shuffle(paths)
      for path in paths[5::64]: assert len(open(path).read()) == 1000`;
    await python(script, [`${mounts.b}/set`]);
    const files = ((await bytesSent()) - before) / 1000;
    assert.ok(files <= DATA_SET.length / 16, `${files} files`);
  });

  for (const [walk, command] of Object.entries(WALKS)) {
    it(`costs ${walk} a few requests for each directory, and none for a file`, async () => {
      const before = await bytesSent();
      const env = { T: `${mounts.b}/${treeOf(walk)}` };
      const requests = await log.during(async () => assert.equal(Number(await shell(mounts, command, { env })), FILES));
      requests.assertAtMost(walk === 'tar' ? 5 : 4, DIRECTORIES);
      assert.equal((await bytesSent()) - before, walk === 'tar' ? FILES * 1000 : 0);
    });
  }

  it('costs git status less than a request a file', async () => {
    const status =
      'git -C "$B/repository" -c core.checkStat=minimal -c core.trustCtime=false --no-optional-locks status -s';
    const requests = await log.during(async () => assert.equal(await shell(mounts, status), ''));
    requests.assertAtMost(0.9, FILES);
  });

  it('costs a plain ls of a huge directory a few requests a page, and gives the right inode numbers', async () => {
    const requests = await log.during(async () =>
      assert.equal(Number(await shell(mounts, 'ls "$B/huge" | wc -l')), HUGE),
    );
    requests.assertAtMost(0.006, HUGE);
    await python(
      `
      for entry in list(os.scandir(args[0]))[::50]: assert entry.inode() == os.stat(entry.path).st_ino`,
      [`${mounts.b}/huge`],
    );
  });

  it('costs ls -l of a huge directory a request for every 50 files or more', async () => {
    const requests = await log.during(() => shell(mounts, 'ls -l "$B/huge" > /dev/null'));
    requests.assertAtMost(0.02, HUGE);
  });

  it("costs Python's imports at most two requests a module", async () => {
    const script = `
      import asyncio, email.mime.text, http.server, json, logging.handlers, unittest, urllib.request, xml.dom.minidom
      print(sum((getattr(module, '__file__', None) or '').startswith(args[0]) for module in sys.modules.values()))`;
    let modules;
    const env = { PYTHONPATH: `${mounts.b}/python` };
    const requests = await log.during(async () => (modules = Number(await python(script, [mounts.b], { env }))));
    assert.ok(modules > 60);
    requests.assertAtMost(2, modules);
  });

  it('costs rm -r one round trip a file', async () => {
    const requests = await log.during(() => shell(mounts, 'rm -r "$B/doomed"'));
    assert.ok(!fs.existsSync(`${store}/doomed`));
    requests.assertAtMost(1.3, 1000);
  });
});
