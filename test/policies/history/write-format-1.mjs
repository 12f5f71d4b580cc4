// Wrote format-1.tar.gz with the first release that had a history. That file must never be replaced: this only shows
// what is in it, and is the model for the fixture of a later format.   node write-format-1.mjs OUTPUT.tar.gz
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { loadConfig } from '#dist/config/load.js';
import { contentsOfBytes } from '#dist/policies/history/contents.js';
import { startService } from '#dist/node/start.js';
import { connect } from 'fedfs';
import { prepareCluster } from '../../support/cluster.mjs';
import { LARGE, LONG_PATH, ODD_NAME } from './format-1.mjs';

const config = { policies: [{ path: '/h', history: {} }] };
const cluster = await prepareCluster({ a: { '/h/before': 'there before', '/h/dir/untouched': 'as ever' } }, { config });
const service = await startService(loadConfig(cluster.configFile), 'a');
const fed = await connect({ config: cluster.configFile });

await fed.fs.writeFile('/h/edited', 'one');
await fed.fs.writeFile('/h/dir/inner', 'inner one');
await fed.fs.writeFile('/h/backed-up', 'first');
await fed.fs.writeFile('/h/large', LARGE);
await fed.fs.writeFile(ODD_NAME, 'odd');
await fed.fs.symlink('edited', '/h/link');
await sleep(100);
fs.writeFileSync(`${cluster.node('a').dir}/then`, new Date().toISOString());
await sleep(100);

await fed.fs.writeFile('/h/before', 'changed');
await fed.fs.writeFile('/h/edited.tmp', 'two');
await fed.fs.rename('/h/edited.tmp', '/h/edited');
await fed.fs.rename('/h/backed-up', '/h/backed-up~');
await fed.fs.writeFile('/h/backed-up', 'second');
await fed.fs.rename('/h/dir', '/h/moved');
await fed.fs.writeFile('/h/moved/inner', 'inner two');
await fed.fs.rename(ODD_NAME, '/h/even');
for (const path of ['/h/large', '/h/link']) await fed.fs.unlink(path);
await fed.fs.mkdir(LONG_PATH.slice(0, LONG_PATH.lastIndexOf('/')), { recursive: true });
await fed.fs.writeFile(LONG_PATH, 'far down');
await fed.fs.rm(LONG_PATH.split('/', 3).join('/'), { recursive: true });

for (const text of ['base', 'ours']) await fed.fs.writeFile('/h/branched', text);
const { archive } = service.history;
const origin = { ...archive.originAfter([(await fed.history('/h/branched'))[0].version]), node: 'b' };
const theirs = await archive.import('/h/branched', origin, 'file', contentsOfBytes(Buffer.from('theirs')));
await archive.markUnresolved('/h/branched', theirs.id, '/h/branched.fedfs-conflict-b');
await archive.checkOut('/h/branched', theirs, '/h/branched.fedfs-conflict-b');

await fed.close();
await service.close();
execFileSync('tar', ['--format=posix', '--numeric-owner', '-czf', process.argv[2], '-C', cluster.node('a').dir, '.']);
await cluster.close();
