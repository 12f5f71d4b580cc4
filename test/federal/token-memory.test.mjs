// What a million tokens cost is measured by bench/memory.mjs. This holds the bytes of each, in a process of its own.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

const MAX_BYTES = {
  home: { inUse: 36, idle: 13 },
  holder: { inUse: 126, idle: 32 },
  heldName: { inUse: 63, idle: 20 },
  managedName: { inUse: 85, idle: 11 },
};

describe('a read token', () => {
  it('takes few bytes with a name of 20, and a fraction of those in an idle process', () => {
    const program = fileURLToPath(new URL('token-memory.mjs', import.meta.url));
    const bytes = JSON.parse(execFileSync(process.execPath, ['--expose-gc', program], { encoding: 'utf8' }));
    for (const [where, { inUse, idle }] of Object.entries(MAX_BYTES))
      assert.ok(bytes[where].inUse <= inUse && bytes[where].idle <= idle, `${where}: ${JSON.stringify(bytes[where])}`);
  });
});
