import assert from 'node:assert/strict';
import { andThen, lastly, orElse, stepwise, trying, wait } from '#dist/base/awaitable.js';

const fail = () => assert.fail('broken');

for (const [kind, given] of Object.entries({ 'a value': (value) => value, 'a promise': async (value) => value })) {
  describe(`going on from ${kind}`, () => {
    const add = stepwise(function* (one, other) {
      return (yield* wait(given(one))) + (yield* wait(other));
    });

    it('gives the result, as a promise only if something has had to wait', async () => {
      const results = [
        andThen(given(1), (one) => one + 2),
        orElse(given(3), fail),
        lastly(given(3), () => 0),
        add(1, 2),
      ];
      for (const result of results) assert.equal(result instanceof Promise, kind === 'a promise');
      assert.deepEqual(await Promise.all(results), [3, 3, 3, 3]);
    });

    it('turns a throw into a rejection', async () => {
      const failures = [trying(fail), andThen(given(1), fail), lastly(given(1), fail), add(1, trying(fail))];
      await Promise.all(failures.map((failure) => assert.rejects(failure, /broken/)));
    });

    it('gives the result only after a clean-up that has to wait', async () => {
      let isClean = false;
      const result = lastly(given(1), () => new Promise(setImmediate).then(() => (isClean = true)));
      assert.deepEqual([await result, isClean], [1, true]);
    });

    it("throws a failure into a generator's catch and finally", async () => {
      const seen = [];
      const recover = stepwise(function* () {
        try {
          return yield* wait(andThen(given(1), fail));
        } catch (error) {
          return given(error.message);
        } finally {
          seen.push(yield* wait(given('cleaned')));
        }
      });
      assert.deepEqual([await recover(), seen], ['broken', ['cleaned']]);
    });
  });
}
