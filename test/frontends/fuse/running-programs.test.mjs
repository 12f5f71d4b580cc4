import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { connect } from 'fedfs';
import { eventually, Program } from '../../support/cluster.mjs';
import { shell, useMounts } from './mounts.mjs';

for (const config of [{}, { replicas: 2 }]) {
  describe(`a program that runs from a mount, with ${JSON.stringify(config)} @slow`, () => {
    const mounts = useMounts({ config });
    let running;
    afterEach(() => running?.stop('SIGKILL'));

    async function run(dir) {
      running = new Program(`${dir}/sleep`, ['600']);
      await eventually(() => fs.readlinkSync(`/proc/${running.child.pid}/exe`) === `${dir}/sleep`);
    }

    for (const [where, home] of [
      ['its home', 'b'],
      ['another node', 'a'],
    ]) {
      it(`cannot be written or truncated from any node while it runs on ${where}`, async () => {
        fs.copyFileSync('/bin/sleep', `${mounts[home]}/sleep`);
        await run(mounts.b);
        await assert.rejects(shell(mounts, 'cp /bin/true $A/sleep'), /Text file busy/);
        await assert.rejects(shell(mounts, `python3 -c "import os; os.truncate('$C/sleep', 0)"`), /Text file busy/);
        assert.deepEqual(fs.readFileSync(`${mounts.c}/sleep`), fs.readFileSync('/bin/sleep'));
        await shell(mounts, 'chmod 700 $A/sleep; cp /bin/true $C/new; mv $C/new $C/sleep; $A/sleep');
        assert.equal((await running.stop()).signal, 'SIGTERM');
      });
    }

    it('cannot be written through the library, nor run while that has it open for writing', async () => {
      fs.copyFileSync('/bin/sleep', `${mounts.a}/sleep`);
      const client = await connect({ config: mounts.cluster.configFile });
      try {
        const file = await client.fs.open(`${mounts.path}/sleep`, 'r+');
        await assert.rejects(shell(mounts, '$B/sleep 0'), /Text file busy/);
        await file.close();
        await run(mounts.b);
        await assert.rejects(client.fs.writeFile(`${mounts.path}/sleep`, 'text'), { code: 'ETXTBSY' });
        await assert.rejects(client.fs.truncate(`${mounts.path}/sleep`), { code: 'ETXTBSY' });
      } finally {
        await client.close();
      }
    });

    it('cannot be run while another node has it open for writing', async () => {
      fs.copyFileSync('/bin/true', `${mounts.a}/true`);
      const fd = fs.openSync(`${mounts.c}/true`, 'r+');
      const { error } = spawnSync(`${mounts.b}/true`);
      fs.closeSync(fd);
      assert.equal(error?.code, 'ETXTBSY');
    });

    it('can be run as soon as it is written, and written as soon as it has ended', () =>
      shell(mounts, 'for round in $(seq 40); do cp /bin/true $A/true; $B/true; cp /bin/true $C/true; $A/true; done'));
  });
}
