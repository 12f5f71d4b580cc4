import type { Config } from '../../config/config';
import { sleep, systemClock } from '../../base/clock';
import { messageOf } from '../../base/errors';
import type { Log } from '../../base/log';
import { checkImmutablePaths } from '../../node/immutable-check';
import type { Service } from '../../node/service';
import { StagingHelper } from '../staging/helper';

const OTHER_MOUNTS_WAIT_MS = 2000;

/**
 * With no launcher to say when every mount has flushed, a node stays a little longer: the others need its vote and
 * store.
 */
export async function waitForOtherMounts({ nodes }: Config, ownName?: string): Promise<void> {
  if (nodes.some(({ name, mount, nfs }) => name !== ownName && (mount ?? nfs)))
    await sleep(systemClock, OTHER_MOUNTS_WAIT_MS);
}

/** What a launcher can ask of a node that serves. */
export class ServingNode {
  readonly staging: StagingHelper;

  constructor(
    private readonly service: Service,
    private readonly config: Config,
    name: string,
    private readonly log: Log,
    onStagingMessage: (message: unknown) => void,
  ) {
    this.staging = new StagingHelper(config, name, onStagingMessage);
  }

  checkPolicies(): Promise<void> {
    return checkImmutablePaths(this.service.fileSystem(), this.config, this.log);
  }

  async isWhole(): Promise<boolean> {
    return (await this.service.status().catch(() => undefined))?.complete ?? false;
  }

  async flush(): Promise<void> {
    // Closing the service fails in the same way, and that is reported.
    await this.service.stopFrontEnds().catch(() => undefined);
  }

  async dismissJoined(): Promise<void> {
    const { service } = this;
    try {
      await service.stopNode(...service.members().flatMap(({ id, isListed }) => (isListed ? [] : id)));
    } catch (error) {
      this.log('error', `Cannot stop the nodes that joined (${messageOf(error)}); end their processes yourself.`);
    }
  }
}
