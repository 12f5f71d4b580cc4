// What a million tokens cost is measured by bench/memory.mjs. This holds the bytes of each, in a process of its own.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

describe('a read token', () => {
  it('takes at most 40 bytes at its home, 130 at its holder, and 70 there for a name of 20', () => {
    const program = fileURLToPath(new URL('token-memory.mjs', import.meta.url));
    const bytes = JSON.parse(execFileSync(process.execPath, ['--expose-gc', program], { encoding: 'utf8' }));
    assert.ok(bytes.home <= 40 && bytes.holder <= 130 && bytes.name <= 70, JSON.stringify(bytes));
  });
});
