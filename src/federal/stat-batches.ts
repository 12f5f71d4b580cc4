import type { Path } from '../core/path';
import type { Context } from '../membership/context';
import type { ReplyOf } from '../rpc/message';
import { MAX_BATCH_FILES, toHomeBatches } from '../rpc/messages/home-batches';
import { toHomeFiles } from '../rpc/messages/home-files';
import type { NodeId } from '../rpc/rpc';

type Batched = ReplyOf<typeof toHomeBatches.stat>['files'];

/** Asks other nodes for attributes, with one request for all that are wanted of a home in the same turn. */
export class StatBatches {
  private readonly gathering = new Map<NodeId, { readonly paths: Path[]; readonly files: Promise<Batched> }>();
  /** The homes that have been asked for a single file, and have not answered. */
  private readonly asked = new Set<NodeId>();

  constructor(private readonly context: Context) {}

  /** The first leaves at once, so that a caller who is alone loses no time. */
  async stat(home: NodeId, path: Path): Promise<ReplyOf<typeof toHomeFiles.stat>> {
    const alone = () => this.context.rpc.call(home, toHomeFiles.stat, { path, wantsToken: true });
    if (this.asked.has(home)) return (await this.inBatch(home, path)) ?? alone();
    this.asked.add(home);
    try {
      return await alone();
    } finally {
      this.asked.delete(home);
    }
  }

  /** @returns `undefined` if the file has to be asked for alone. */
  async inBatch(home: NodeId, path: Path): Promise<Batched[number]> {
    let batch = this.gathering.get(home);
    if (!batch || batch.paths.length === MAX_BATCH_FILES) {
      const paths: Path[] = [];
      this.gathering.set(home, (batch = { paths, files: this.send(home, paths) }));
    }
    const index = batch.paths.push(path) - 1;
    return (await batch.files)[index];
  }

  private async send(home: NodeId, paths: readonly Path[]): Promise<Batched> {
    const { clock, rpc } = this.context;
    await clock.yield();
    if (this.gathering.get(home)?.paths === paths) this.gathering.delete(home);
    return (await rpc.call(home, toHomeBatches.stat, { paths })).files;
  }
}
