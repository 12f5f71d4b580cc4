import assert from 'node:assert/strict';
import { shell, useMounts } from '../../frontends/fuse/mounts.mjs';
import { makeSource, WORKLOADS } from '../../frontends/fuse/workloads.mjs';
import { PATIENT } from '../../frontends/library/federation.mjs';
import { makeScratch, removeScratch } from '../../support/cluster.mjs';
import { passes } from './support.mjs';

/** A line for each file under $TOP, with all that its copies must share. */
const DESCRIBE = `
  test -d "$TOP" || exit 0; cd "$TOP"
  find . ! -type d -printf '%p %y %m %U:%G %n %s %T@ %l\\n'; find . -type f -exec md5sum {} +
  find . -type f -exec getfattr -d {} + | awk -v RS= '{ gsub("\\n", " "); print }'`;

async function describeFiles(top) {
  return (await shell({}, DESCRIBE, { env: { TOP: top } })).split('\n').slice(0, -1);
}

describe('real programs on three mounts, with two copies @slow', function () {
  this.timeout(300_000);
  const mounts = useMounts({ config: { ...PATIENT, replicas: 2 }, programs: ['git', 'rsync', 'getfattr'] });
  let source;
  before(() => makeSource((source = makeScratch()), 60));
  after(() => source && removeScratch(source));

  for (const name of ['git clone, gc and fsck', 'tar']) {
    it(`${name}: each file is the same in two stores`, async () => {
      await shell(mounts, WORKLOADS[name], { env: { SOURCE: source } });
      const shown = await describeFiles(mounts.b);
      assert(shown.length > 120);
      await passes(async () => {
        const stored = await Promise.all(mounts.cluster.nodes.map(({ dir }) => describeFiles(dir + mounts.path)));
        assert.deepEqual(stored.flat().sort(), [...shown, ...shown].sort());
      });
    });
  }
});
