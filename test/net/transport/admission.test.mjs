import assert from 'node:assert/strict';
import { Admission, challengeIn } from '#dist/net/transport/rdma/admission.js';
import { SECRET } from './support.mjs';

const ENDS = '192.0.2.1:40000 192.0.2.2:7001';

describe('the proof before an RDMA connection', () => {
  let nowMs, caller, listener;
  beforeEach(() => {
    nowMs = 1000;
    caller = new Admission(SECRET);
    listener = new Admission(SECRET, () => nowMs);
  });
  const requestOf = (sender) => sender.request(ENDS, challengeIn(listener.judge(ENDS, sender.request(ENDS)).data));

  it('goes both ways, once', () => {
    const request = requestOf(caller);
    const { kind, data } = listener.judge(ENDS, request);
    assert.deepEqual([kind, request.length, caller.isProven(ENDS, request, data)], ['accept', 56, true]);
    for (const laterMs of [0, 9999, 1, 60_000]) {
      nowMs += laterMs;
      assert.equal(listener.judge(ENDS, requestOf(caller)).kind, 'accept');
      assert.equal(listener.judge(ENDS, request).kind, 'challenge');
    }
    assert(!caller.isProven(ENDS, requestOf(caller), data));
  });

  it('fails with another secret, other addresses, another listener or any changed byte', () => {
    assert.equal(listener.judge(ENDS, requestOf(new Admission(Buffer.from('a guess')))).kind, 'wrongSecret');
    const request = requestOf(caller);
    assert.equal(listener.judge(ENDS.replace('7001', '7002'), request).kind, 'wrongSecret');
    assert.equal(new Admission(SECRET, () => nowMs).judge(ENDS, request).kind, 'challenge');
    for (let at = 0; at < request.length; at++) {
      const changed = Buffer.from(request);
      changed[at] ^= 1;
      for (const wrong of [changed, request.subarray(0, at)])
        assert.notEqual(listener.judge(ENDS, wrong).kind, 'accept');
    }
  });

  it("is not passed by the caller's own proof", () => {
    const request = requestOf(caller);
    for (const reply of [request.subarray(32), Buffer.alloc(0)]) assert(!caller.isProven(ENDS, request, reply));
  });
});
