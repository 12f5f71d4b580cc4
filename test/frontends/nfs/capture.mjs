import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { eventually, Program } from '../../support/cluster.mjs';
import { hasProgram, isRoot } from '../../support/needs.mjs';
import { Client } from './client.mjs';

export const canCapture = isRoot && hasProgram('tshark') && hasProgram('dumpcap');

/** Records the loopback traffic of `ports`, and has tshark, which knows NFS independently, judge the replies. */
export class Capture {
  static async start(folder, ports) {
    const capture = new Capture(path.join(folder, 'nfs.pcapng'), ports);
    await capture.#catchUp();
    return capture;
  }

  #file;
  #ports;
  #dumpcap;

  constructor(file, ports) {
    this.#file = file;
    this.#ports = ports;
    const filter = ports.map((port) => `tcp port ${port}`).join(' or ');
    this.#dumpcap = new Program('dumpcap', ['-q', '-i', 'lo', '-B', '64', '-f', filter, '-w', file]);
  }

  /** Stops, and fails on any malformed reply. @returns the procedures that were answered, as `nfs.N` and `mount.N`. */
  async check() {
    await this.#catchUp();
    await this.stop();
    const fields = ['frame.number', '_ws.malformed', 'nfs.procedure_v3', 'mount.procedure_v3'];
    const { status, stdout, stderr } = await new Program('tshark', [
      ...['-n', '-r', this.#file, '-o', 'tcp.reassemble_out_of_order:TRUE'],
      ...this.#ports.flatMap((port) => ['-d', `tcp.port==${port},rpc`]),
      ...['-Y', `tcp.srcport in {${this.#ports.join()}} && (rpc || _ws.malformed)`],
      ...['-T', 'fields', ...fields.flatMap((field) => ['-e', field])],
    ]).ended;
    assert.equal(status, 0, stderr);

    const answered = new Set();
    for (const line of stdout.split('\n').filter(Boolean)) {
      const [frame, malformed, nfs, mount] = line.split('\t');
      assert.equal(malformed, '', `frame ${frame} is malformed (procedure ${nfs}${mount})`);
      for (const number of nfs.match(/\d+/g) ?? []) answered.add(`nfs.${number}`);
      for (const number of mount.match(/\d+/g) ?? []) answered.add(`mount.${number}`);
    }
    assert(answered.size > 0, 'tshark saw no reply');
    return answered;
  }

  stop() {
    return this.#dumpcap.stop();
  }

  /** Sends a marker until it shows in the file, and with it all that went before. */
  async #catchUp() {
    const marker = `/marker-${performance.now()}`;
    const client = await Client.connect(this.#ports[0]);
    await eventually(async () => {
      assert(this.#dumpcap.isRunning, this.#dumpcap.stderr);
      await client.call('umnt', { path: marker });
      return fs.existsSync(this.#file) && fs.readFileSync(this.#file).includes(marker);
    }).finally(() => client.close());
  }
}
