import type { Log } from '../../../base/log';
import { toText } from '../../../base/path';
import type { Config } from '../../../config/config';
import { asksForBranches } from '../../../config/policies';
import { BRANCH_FOLDER } from '../../../server/replica/hidden-names';
import type { Store } from '../../../store/store';
import { namesIn } from '../../../store/walk';
import { folderNameOf } from '../side/overlay';

const MAX_NAMED = 8;

/** Warns of changes from a partition that this configuration will not replay, or they would stay hidden for good. */
export async function warnOfStrays(config: Config, store: Store, log: Log): Promise<void> {
  const own = folderNameOf(config.name);
  for (const name of (await namesIn(store, BRANCH_FOLDER, MAX_NAMED).catch(() => undefined))?.names ?? []) {
    if (name === own && asksForBranches(config)) continue;
    const folder = JSON.stringify(`${BRANCH_FOLDER}/${toText(name)}`);
    const remedy = name === own ? 'a policy that branches' : 'the name of the federation that made them';
    log('warn', `${folder} in this store has changes from a partition; to get them, start with ${remedy}.`);
  }
}
