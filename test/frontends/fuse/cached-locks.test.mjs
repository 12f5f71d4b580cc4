import assert from 'node:assert/strict';
import fs from 'node:fs';
import { eventually } from '../../support/cluster.mjs';
import { RequestLog } from '../../support/requests.mjs';
import { python, useMounts } from './mounts.mjs';

const CYCLES = 1000;
const HELPERS = `
  mounted, stored, elsewhere = args
  def attempt(path, call):
    fd = os.open(path, os.O_RDWR)
    try: return error_of(call, fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    finally: os.close(fd)
  def is_leased():
    inode = ':%d ' % os.stat(stored).st_ino
    return any('LEASE' in line and inode in line for line in open('/proc/locks'))
  def earn_token(fd, call):
    while not is_leased():
      call(fd, fcntl.LOCK_EX)
      call(fd, fcntl.LOCK_UN)`;

describe('locks that a mount caches @slow', () => {
  let log;
  const env = {};
  before(() => Object.assign(env, (log = new RequestLog()).env));
  const mounts = useMounts({ env });
  after(() => log.close());

  const stored = () => `${mounts.cluster.node('a').dir}${mounts.path}/file`;
  const run = (script) => python(HELPERS + script, [`${mounts.b}/file`, stored(), `${mounts.c}/file`]);
  beforeEach(() => fs.writeFileSync(`${mounts.a}/file`, ''));

  /** A directory that another node has just changed is not cached for a moment, which is no cost of the locks. */
  async function requestsOf(work) {
    await eventually(async () => (await log.during(() => fs.statSync(`${mounts.b}/file`))).total === 0);
    return log.during(work);
  }

  for (const call of ['fcntl.flock', 'fcntl.lockf']) {
    it(`keep out the store and other nodes only while they are held, with ${call}`, async () => {
      const answers = await run(`
  for path in stored, elsewhere:
    for is_held in True, False:
      fd = os.open(mounted, os.O_RDWR)
      earn_token(fd, ${call})
      if is_held: ${call}(fd, fcntl.LOCK_EX)
      say(attempt(path, ${call}))
      os.close(fd)`);
      assert.equal(answers, 'EAGAIN\nNone\nEAGAIN\nNone\n');
    });

    it(`cost 0.05 requests with ${call}, though the file is opened each time`, async () => {
      const requests = await requestsOf(() =>
        run(`\n  for _ in range(${CYCLES}): assert not attempt(mounted, ${call})`),
      );
      requests.assertAtMost(0.05, CYCLES);
    });
  }

  it('let a program open the file in the store with O_NONBLOCK once the locking has paused', async () => {
    await run(`\n  earn_token(os.open(mounted, os.O_RDWR), fcntl.flock)`);
    const { ino } = fs.statSync(stored());
    await eventually(() => !new RegExp(`LEASE.*:${ino} `).test(fs.readFileSync('/proc/locks', 'utf8')));
    fs.closeSync(fs.openSync(stored(), fs.constants.O_RDONLY | fs.constants.O_NONBLOCK));
  });

  for (const journal of ['delete', 'wal']) {
    it(`cost 0.05 requests for each query of a remote SQLite database, with journal_mode ${journal}`, async () => {
      await python(
        `
  db = sqlite3.connect(args[0], isolation_level=None)
  db.executescript('pragma journal_mode=${journal}; create table t(n); insert into t values (7)')
  db.close()`,
        [`${mounts.a}/file`],
      );
      const requests = await requestsOf(() =>
        run(`
  db = sqlite3.connect(mounted, isolation_level=None)
  for _ in range(${2 * CYCLES}): assert db.execute('select n from t').fetchall() == [(7,)]`),
      );
      requests.assertAtMost(0.05, 2 * CYCLES);
    });
  }
});
