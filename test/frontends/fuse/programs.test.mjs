import { makeScratch, removeScratch } from '../../support/cluster.mjs';
import { shell, useMounts } from './mounts.mjs';
import { makeSource, WORKLOADS } from './workloads.mjs';

const SPREAD = ['git clone, gc and fsck', 'rsync twice, the second copying nothing', 'cp -a'];

for (const [placement, names] of Object.entries({ local: Object.keys(WORKLOADS), manager: SPREAD })) {
  describe(`real programs on three mounts, with placement ${placement} @slow`, () => {
    const mounts = useMounts({ config: { placement }, programs: ['git', 'rsync', 'make', 'cc', 'fio', 'dbench'] });
    let source;
    before(() => makeSource((source = makeScratch()), 200));
    after(() => source && removeScratch(source));

    for (const name of names) it(name, () => shell(mounts, WORKLOADS[name], { env: { SOURCE: source, ROWS: '100' } }));
  });
}
