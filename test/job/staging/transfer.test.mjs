import assert from 'node:assert/strict';
import os from 'node:os';
import fc from 'fast-check';
import { ConfigError, FsError } from '#dist/base/errors.js';
import { ContentsComparer } from '#dist/base/files/contents-comparer.js';
import { looksCopied } from '#dist/job/staging/file-stager.js';
import { RemoteHelper } from '#dist/job/staging/remote-helper.js';
import { parseTransfer } from '#dist/job/staging/transfer.js';

describe('the value of a staging flag', () => {
  it('may have colons in LOCAL, which starts at the working directory', () => {
    const local = `${process.cwd()}/run-12:30`;
    assert.deepEqual(parseTransfer('out', '/results:run-12:30'), { direction: 'out', local, path: '/results' });
  });

  it('may start LOCAL at the home directory, which a shell does not expand after a colon', () => {
    const { HOME } = process.env;
    process.env.HOME = os.tmpdir();
    try {
      assert.equal(parseTransfer('out', '/results:~/results').local, `${os.tmpdir()}/results`);
      assert.equal(parseTransfer('out', '/results:./~').local, `${process.cwd()}/./~`);
    } finally {
      if (HOME === undefined) delete process.env.HOME;
      else process.env.HOME = HOME;
    }
  });

  it('is refused before the job runs if it cannot work', () => {
    const cases = [
      ['in', 'input', /does not name two paths; write LOCAL:PATH/],
      ['out', '/results:', /does not name two paths; write PATH:LOCAL/],
      ['in', 'no:such:/input', /Cannot stage in from no:such: no such file or directory; /],
      ['out', '/results:~ada/out', /only "~\/" expands; write a full path/],
      ['out', '/results:/dev/null', /Cannot stage out to \/dev\/null: not a directory; /],
      ['out', `/results:${process.execPath}/below`, /not a directory; /],
    ];
    for (const [direction, text, pattern] of cases) {
      const isRefusal = (error) => error instanceof ConfigError && pattern.test(error.message);
      assert.throws(() => parseTransfer(direction, text), isRefusal, text);
    }
  });
});

describe('the proof that a file is a copy', () => {
  /** A file of these bytes, in which `null` is a hole. */
  function readerOf(cells) {
    const bytes = Buffer.from(cells.map(Number));
    return {
      metadata: { size: cells.length, blocks: cells.includes(null) ? 0 : 1 },
      read: async (offset, length) => bytes.subarray(offset, offset + length),
      async seek(offset, target) {
        const found = cells.findIndex((cell, index) => index >= offset && (cell === null) === (target === 'hole'));
        if (found < 0 && target === 'data') throw new FsError('ENXIO');
        return found < 0 ? cells.length : found;
      },
    };
  }

  it('goes by the bytes, wherever either file has holes', async () => {
    const cell = fc.constantFrom([null, null], [null, 0], [0, null], [1, 1]);
    const difference = fc.constantFrom([], [[null, 1]], [[1, null]], [[undefined, null]], [[null, undefined]]);
    const agrees = async (before, odd, after) => {
      const pairs = [...before, ...odd, ...after];
      const [source, copy] = [0, 1].map((side) => pairs.map((pair) => pair[side]).filter((it) => it !== undefined));
      const comparer = new ContentsComparer(new AbortController().signal);
      assert.equal(await comparer.areEqual(readerOf(source), readerOf(copy), () => undefined), odd.length === 0);
    };
    await fc.assert(fc.asyncProperty(fc.array(cell), difference, fc.array(cell), agrees), { seed: 4, numRuns: 1000 });
  });

  it('allows for a disk that keeps coarser times', () => {
    const at = (mtimeNs) => ({ mode: 0o100644, size: 1, mtimeNs });
    const verdicts = [5_123_456_789n, 5_123_456_700n, 5_000_000_000n, 5_123_456_788n, 4_000_000_000n].map((time) =>
      looksCopied(at(5_123_456_789n), at(time)),
    );
    assert.deepEqual(verdicts, [true, true, true, false, false]);
  });
});

describe('a helper that does not answer', () => {
  const never = new Promise(() => undefined);
  const ways = {
    'its helper does not answer': [never, { silenceLimitMs: 1, isLost: () => false }],
    'it is lost': [never, { silenceLimitMs: Infinity, isLost: () => true }],
    'it has ended': [Promise.resolve(), { silenceLimitMs: Infinity, isLost: () => false }],
  };
  for (const [reason, [ended, watch]] of Object.entries(ways)) {
    it(`is given up because ${reason}`, async () => {
      const helper = new RemoteHelper({ send: () => undefined, listen: () => undefined, ended }, {}, watch);
      assert.deepEqual(await helper.ask({ kind: 'probe' }), { isDone: false, reason });
      await helper.end();
    });
  }
});
