import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { warnOfStrays } from '#dist/policies/branch/side/overlay.js';
import { filesIn, healed, versionsIn } from '../../sim/branch-run.mjs';
import { simulate } from '../../sim/simulation.mjs';

const FOLDER = '/.fedfs-branch/simulated';
const policies = [{ path: '/work', partition: 'branch', merge: ['join'] }];

const sha = (text) => createHash('sha256').update(text).digest('hex');
const id = (digit) => `${digit}`.repeat(32);
const base = (text, file) => {
  const about = { node: 'a', mode: 0o100644, uid: 0, gid: 0, mtimeNs: '1767225600000000000' };
  return { digest: sha(text), size: text.length, sample: sha(text).slice(0, 16), ...about, file };
};
const item = (digit, origin, type = 'file') => ({ file: id(digit), ino: digit, generation: 0, type, origin });
const closed = (digit, text) => ({ file: id(digit), digest: sha(text), timeMs: 1767225700000 + digit });

// As docs/reference/formats.md describes it. Every later release must replay this, so it never changes.
const FORMAT_1 = [
  { format: 'fedfs-branch', version: 1 },
  [{ step: 'set', path: '/work/both', base: base('old', id(1)), item: item(2, '/work/both') }],
  [{ step: 'close', path: '/work/both', closed: closed(3, 'side') }],
  [{ step: 'set', path: '/work/gone', base: base('gone') }],
  [{ step: 'set', path: '/work/d', item: item(4, undefined, 'directory') }],
  [{ step: 'set', path: '/work/new~', item: item(5) }],
  [{ step: 'close', path: '/work/new~', closed: closed(6, 'first') }],
  [
    { step: 'set', path: '/work/new~' },
    { step: 'set', path: '/work/d/new', item: item(5) },
    { step: 'inherit', path: '/work/d/new', origin: '/work/new~' },
  ],
  [{ step: 'set', path: '/work/offered', item: item(7) }],
  [{ step: 'offer', path: '/work/offered', digest: sha('earlier') }],
  [{ step: 'set', path: '/work/done', item: item(8) }],
  [{ step: 'done', path: '/work/done' }],
];
const FILES = { 1: 'old', 2: 'side', 3: 'side', 4: {}, 5: 'second', 6: 'first', 7: 'later', 8: 'handed over' };
const STORE = {
  '/work/both': 'federation',
  '/work/gone': 'gone',
  '/work/offered': 'earlier',
  [`${FOLDER}/journal`]: FORMAT_1.map((line) => `${JSON.stringify(line)}\n`).join(''),
  ...Object.fromEntries(Object.entries(FILES).map(([digit, contents]) => [`${FOLDER}/${id(digit)}`, contents])),
};

describe('the reserved folder of a leader', () => {
  it('is replayed from format 1', () => {
    const merge = async (_command, _path, { base, ours, theirs }) => Buffer.from(`${base} ${ours} ${theirs}`);
    const scenario = async (sim) => {
      await healed(sim);
      const files = { '/work/both': 'old federation side', '/work/d/new': 'second', '/work/offered': 'later' };
      assert.deepEqual(await filesIn(sim.fs('b')), files);
      const versions = [...Object.values(files), 'earlier', 'federation', 'first', 'gone', 'side'];
      assert.deepEqual((await versionsIn(sim.service('b').history)).sort(), versions.sort());
    };
    return simulate({ a: STORE, b: {} }, scenario, { config: { policies }, merge });
  });

  it('is reported by a node that will not replay it', () =>
    simulate({ a: STORE }, async (sim) => {
      const warningsWith = async (config) => {
        const warnings = [];
        await warnOfStrays({ ...sim.config, ...config }, sim.member('a').store, (_level, text) => warnings.push(text));
        return warnings.join();
      };
      assert.match(await warningsWith({}), /simulated" .* a policy that branches/);
      assert.match(await warningsWith({ policies, name: 'other' }), /simulated" .* the name of the federation/);
      assert.equal(await warningsWith({ policies }), '');
    }));
});
