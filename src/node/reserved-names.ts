import { orElse } from '../base/awaitable';
import { asNoAnswer } from '../base/errors';
import { HISTORY } from '../base/files/history-paths';
import type { Log } from '../base/log';
import { toText } from '../base/path';
import { isDirectory } from '../base/files/attributes';
import type { Config } from '../config/config';
import { BRANCH_FOLDER, JOURNAL_FOLDER } from '../server/replica/hidden-names';
import type { Store } from '../store/store';
import { namesIn } from '../store/walk';

/** FedFS puts very few names into these folders, so the first few show whether a user has put any there. */
const MAX_NAMES = 16;

/** Loaded only for a store that a partition has left changes in. */
const straysModule = () =>
  require('../policies/branch/side/overlay') as typeof import('../policies/branch/side/overlay');

/** The tree never shows the reserved folders, so a user who has files under their names must hear of it. */
export async function warnOfHiddenFiles(config: Config, store: Store, log: Log): Promise<void> {
  const hidden: string[] = [];
  for (const folder of [HISTORY, BRANCH_FOLDER, JOURNAL_FOLDER]) {
    const found = await orElse(store.lstat(folder), asNoAnswer);
    if (found && !isDirectory(found)) hidden.push(folder);
    else if (found && folder === BRANCH_FOLDER) await straysModule().warnOfStrays(config, store, log);
  }
  for (const name of (await namesIn(store, HISTORY, MAX_NAMES).catch(asNoAnswer))?.names ?? [])
    if (!/^v\d+$/.test(name)) hidden.push(`${HISTORY}/${toText(name)}`);
  for (const name of (await namesIn(store, JOURNAL_FOLDER, MAX_NAMES).catch(asNoAnswer))?.names ?? [])
    if (!/^(journal|lock)/.test(name)) hidden.push(`${JOURNAL_FOLDER}/${toText(name)}`);
  for (const path of hidden)
    log('warn', `${JSON.stringify(path)} in this store is not in the tree, since that name is reserved; move it.`);
}
