import assert from 'node:assert/strict';
import fs from 'node:fs';
import { loadHashes } from '#dist/base/hash.js';
import { OutcomeLog } from '#dist/frontends/nfs/rpc/outcome-log.js';
import { nextXid } from './client.mjs';
import { useServers } from './servers.mjs';

describe('an NFS call that is sent again after the reply cache has overflowed @slow', () => {
  const servers = useServers({ a: { '/removed': 'old', '/from': 'old', '/written': '' } });
  const first = new Map();
  let calls, dir;

  /** More replies than 16 MiB hold. A handle that is too short gets its answer at little cost. */
  async function overflow(client) {
    const refused = () => client.status('remove', { handle: Buffer.alloc(0), name: 'x' });
    for (let round = 0; round < 75; round++) await Promise.all(Array.from({ length: 1000 }, refused));
  }

  before(async () => {
    const [client, other] = [servers.a, await servers.connect('a')];
    dir = servers.cluster.node('a').dir;
    const [handle, written] = [await client.find('/'), await client.find('/written')];
    const at = (name) => ({ handle, name });
    calls = [
      ['remove', at('removed')],
      ['rename', { ...at('from'), to: at('to') }],
      ['write', { handle: written, count: 3, stability: 'FILE_SYNC', data: Buffer.from('old') }],
      ['setattr', { handle: written, set: { size: 0 } }],
      ['link', { handle: written, to: at('linked') }],
      ['create', at('created')],
      ['mkdir', at('made')],
      ['symlink', { ...at('pointer'), target: 'x' }],
      ['rmdir', at('late')],
    ].map((call) => [...call, { xid: nextXid() }]);
    for (const call of calls) first.set(call, await client.call(...call));

    for (const name of ['linked', 'created', 'pointer']) await other.ok('remove', at(name));
    await other.ok('rmdir', at('made'));
    await other.ok('mkdir', at('late'));
    for (const name of ['removed', 'from']) await other.write((await other.ok('create', at(name))).handle, 'new');
    await other.write(written, 'new');
    await overflow(other);
  });

  for (const [where, connect] of [
    ['its connection', () => servers.a],
    ['a new connection', () => servers.connect('a')],
  ]) {
    it(`gets its first outcome on ${where}, and changes nothing`, async () => {
      const client = await connect();
      const outcomeOf = ({ status, count, verifier }) => ({ status, count, verifier });
      for (const call of calls)
        assert.deepEqual(outcomeOf(await client.call(...call)), outcomeOf(first.get(call)), call[0]);
      assert.deepEqual(fs.readdirSync(dir).sort(), ['from', 'late', 'removed', 'to', 'written']);
      const texts = ['from', 'removed', 'to', 'written'].map((name) => fs.readFileSync(`${dir}/${name}`, 'utf8'));
      assert.deepEqual(texts, ['new', 'new', 'old', 'new']);
    });
  }

  it('is not confused with the call of a new mount that has the same id', async () => {
    const client = await servers.connect('a');
    await client.find('/');
    await client.ok(...calls[0]);
    assert.equal(fs.existsSync(`${dir}/removed`), false);
  });
});

describe('the outcomes of NFS calls', () => {
  before(loadHashes);

  it("cover a connection's last 65,536 changes, however many others make", () => {
    const outcomes = new OutcomeLog();
    const [quiet, busy] = [{ host: 'h' }, { host: 'h' }];
    outcomes.add(quiet, 7, 'quiet', 'kept');
    const count = 10 * 8192 + 1;
    for (let xid = 1; xid <= count; xid++) outcomes.add(busy, xid, `call ${xid}`, `outcome ${xid % 3}`);
    const find = (xid) => outcomes.find(busy, xid, `call ${xid}`, false);
    for (const xid of [count - 65_535, count]) assert.equal(find(xid), `outcome ${xid % 3}`);
    assert.equal(find(1), undefined);
    assert.equal(outcomes.find({ host: 'h' }, 7, 'quiet', true), 'kept');
    assert.equal(outcomes.find({ host: 'other' }, 7, 'quiet', true), undefined);
  });
});
