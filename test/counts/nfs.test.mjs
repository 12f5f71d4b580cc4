// What the calls of NFS clients cost in requests, of all nodes together.
import fs from 'node:fs';
import { startDnfs } from '../../bench/nfs/servers.mjs';
import { hasProgram, isRoot, need } from '../support/needs.mjs';
import { RequestLog } from '../support/requests.mjs';

/** With 30 files each, several times as many as a server keeps open. */
const DIRECTORIES = 40;
/** Enough to write most files, so that caches are neither as full as after the first lookups nor as empty of data. */
const WARM_UP_CALLS = 8000;
const COUNTED_CALLS = 5000;

describe('the requests of four NFS servers under a mix like that of SFS97 @slow', function () {
  this.timeout(300_000);
  let log, servers;

  /** @returns how many were answered, which is at least `count` however slow the host is. */
  async function offerCalls(count, writes) {
    let calls = 0;
    while (calls < count) calls += (await servers.offer({ load: 2000, seconds: 0.25, writes })).calls;
    return calls;
  }

  before(async function () {
    need(this, isRoot && hasProgram('gcc') && fs.existsSync('/usr/include/nfsc'), 'root, gcc and libnfs-dev');
    log = new RequestLog();
    servers = await startDnfs(DIRECTORIES, 4, { env: log.env });
    await servers.lookUpEverywhere();
    await offerCalls(WARM_UP_CALLS, 'unstable');
  });

  after(async () => {
    await servers?.close();
    log?.close();
  });

  for (const writes of ['stable', 'unstable']) {
    it(`are at most 1.2 for a call, with ${writes} writes`, async () => {
      let calls;
      const requests = await log.during(async () => (calls = await offerCalls(COUNTED_CALLS, writes)));
      requests.assertAtMost(1.2, calls);
    });
  }
});
