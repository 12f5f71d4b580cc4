// Programs that take a directory's times as a sign of change, in a directory that all nodes are writing.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { WRITERS_PAUSE_MS } from '#dist/cluster/timing.js';
import { outputOf, python, shell, startPython, useMounts } from './mounts.mjs';

/** Makes files with a prefix of its own until it is told to stop, so that its node holds a range. */
const WRITER = `
  directory, prefix = args
  signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
  for index in range(10 ** 6):
    open(f'{directory}/{prefix}.{index % 20}', 'x').close()
    if index >= 10: os.unlink(f'{directory}/{prefix}.{(index - 10) % 20}')
    if index == 10: say('writing')
    time.sleep(0.02)`;

describe('a directory that three mounts are writing @slow', function () {
  this.timeout(120_000);
  const mounts = useMounts({ programs: ['make', 'git', 'tar', 'find'] });

  async function besideWriters(work) {
    const writers = ['a', 'b', 'c'].map((node) => startPython(WRITER, [mounts[node], node]));
    try {
      await Promise.all(writers.map((writer) => writer.printed(/writing/)));
      await work();
    } finally {
      await Promise.all(writers.map((writer) => writer.stop()));
      await Promise.all(writers.map(outputOf));
    }
  }

  it('lets Python import each module as soon as it is there', () =>
    besideWriters(() =>
      python(
        `
  import importlib, importlib.machinery
  sys.dont_write_bytecode = True
  sys.path.insert(0, args[0])
  for index in range(30):
    name = f'{"abc"[index % 3]}_module{index}'
    assert importlib.machinery.PathFinder.find_spec(name) is None
    with open(f'{args[index % 3]}/{name}.py', 'x') as file: file.write(f'value = {index}')
    assert importlib.import_module(name).value == index`,
        [mounts.a, mounts.b, mounts.c],
      ),
    ));

  it('has make build again after each change', () =>
    besideWriters(() =>
      shell(
        mounts,
        `out=$(mktemp -d); trap 'rm -r "$out"' EXIT; cd "$out"
        printf 'index: %s\\n\\t@ls $< > $@\\n' "$A" > Makefile
        for n in 1 2 3 4; do for writer in b:$B c:$C a:$A; do
          name=\${writer%%:*}.made$n; touch "\${writer#*:}/$name"; make -s 2>/dev/null; grep -qx "$name" index
        done; done`,
      ),
    ));

  it("shows each new and each removed file in spite of git's cache of untracked files", () =>
    besideWriters(() =>
      shell(
        mounts,
        `export GIT_DIR=$(mktemp -d) GIT_WORK_TREE=$A GIT_CONFIG_GLOBAL=/dev/null; trap 'rm -r "$GIT_DIR"' EXIT
        cd "$A"; git init -q; git config core.untrackedCache true
        untracked() { git status --porcelain | { grep -cx "?? $1" || true; }; }
        for n in 1 2 3; do for writer in b:$B c:$C a:$A; do
          name=\${writer%%:*}.made$n
          touch "\${writer#*:}/$name"; test "$(untracked $name)" = 1
          rm "\${writer#*:}/$name"; test "$(untracked $name)" = 0
        done; done`,
      ),
    ));

  it('lets find see the subdirectories of every node', () =>
    besideWriters(async () => {
      const found = await shell(
        mounts,
        `mkdir "$A/a.sub" "$B/b.sub" "$C/c.sub"; touch "$A/a.sub/deep" "$B/b.sub/deep" "$C/c.sub/deep"
        for top in "$A" "$B"; do find "$top" -ignore_readdir_race -name deep | wc -l; done`,
      );
      assert.equal(found, '3\n3\n');
    }));

  it('is quiet for tar on every node once they have stopped, and stays so', async () => {
    await besideWriters(() => shell(mounts, 'stat "$A" "$B" "$C"'));
    await sleep(1.2 * WRITERS_PAUSE_MS);
    const archive = () =>
      shell(mounts, `for top in "$B" "$A" "$C"; do tar -C "$top" -cf - . | wc -c >&2; stat -c '%y %z %h' "$top"; done`);
    const first = await archive();
    assert.equal(new Set(first.trim().split('\n')).size, 1, first);
    await sleep(2 * WRITERS_PAUSE_MS);
    assert.equal(await archive(), first);
  });
});
