// Imported first by a process, it notes the large buffers that JavaScript makes there and the large copies, one to a line,
// in the file FEDFS_TEST_COPY_LOG.
import { appendFileSync } from 'node:fs';

const LEAST_BYTES = 4096;

function tap(owner, name, kind, bytesOf) {
  const original = owner[name];
  owner[name] = function (...args) {
    const result = original.apply(this, args);
    const bytes = bytesOf(result, args);
    if (bytes >= LEAST_BYTES)
      appendFileSync(process.env.FEDFS_TEST_COPY_LOG, `${JSON.stringify({ pid: process.pid, kind, bytes })}\n`);
    return result;
  };
}

tap(Uint8Array.prototype, 'set', 'copied', (_, [source]) => source.length);
tap(Buffer.prototype, 'copy', 'copied', (count) => count);
tap(Buffer, 'concat', 'copied', ({ length }) => length);
tap(Buffer, 'from', 'copied', ({ length }, [source]) => (ArrayBuffer.isView(source) ? length : 0));
for (const name of ['alloc', 'allocUnsafe', 'allocUnsafeSlow']) tap(Buffer, name, 'allocated', ({ length }) => length);
