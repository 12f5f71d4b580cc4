import { ConfigError, FsError } from '../../base/errors';
import { fromEscapedText } from '../../base/path';
import { READING_ONCE } from '../../job/client/client';
import type { Version } from '../../policies/history/reports';
import { printError } from '../exit';
import { formatTable } from '../format';
import type { CommonOptions } from '../arguments';
import { printJson, printLines } from '../output';
import { forEachArgument, withSession } from '../session';
import { drawVersions } from '../version-graph';

const REMEDIES = {
  ENOENT: 'check the path, and see "fedfs history" for its versions',
  ENOTSUP: 'use the release of FedFS that wrote it, or move that folder out of each store',
  EIO: 'see "fedfs status", or choose another version',
};

export function history(argument: string, options: CommonOptions): Promise<number> {
  return withSession(options, async (session) => {
    const list = async () => {
      const { versions, strangers } = await session.history.operations.history(fromEscapedText(argument));
      await (options.json ? printJson(versions) : printLines(historyLines(versions)));
      if (versions.length === 0 && process.stdout.isTTY && !options.json)
        printError(`${argument} has no versions; under a "history" policy it gets one when it is changed.`);
      const damaged = versions.flatMap(({ state, version }) => (state === 'damaged' ? `version ${version}` : []));
      const [first, ...more] = [...damaged, ...strangers];
      if (first)
        throw new FsError('EBADMSG', `${first} is damaged${more.length > 0 ? `, and ${more.length} more` : ''}`);
    };
    const remedies = {
      ...REMEDIES,
      ENOENT: 'check the path, or if its directory was renamed, use the new one',
      EBADMSG: 'the other versions can be used, and none is cleaned away until that is removed',
    };
    await session.attempt(`read the whole history of ${argument}`, list, remedies);
    return session.partialOutcome('the versions that are only there are missing');
  });
}

function historyLines(versions: readonly Version[]): string[] {
  if (versions.length === 0) return [];
  const drawings = drawVersions(versions);
  const isLine = versions.every(({ parents }, index) => parents.join() === (versions[index - 1]?.version ?? ''));
  const rows = versions.map(({ version, time, size, node, state }, index) => [
    ...(isLine ? [] : [drawings[index] ?? '']),
    ...[version, time, size, node, state === 'old' ? '' : state],
  ]);
  const heading = [...(isLine ? [] : ['']), 'VERSION', 'TIME', 'SIZE', 'NODE', ''];
  return formatTable([heading, ...rows], isLine ? '<<>' : '<<<>').map((line) => line.trimEnd());
}

export function restore(
  argument: string,
  version: string,
  options: CommonOptions & { readonly to?: string },
): Promise<number> {
  const [path, to] = [fromEscapedText(argument), fromEscapedText(options.to ?? argument)];
  const command = { verb: 'restore', remedies: REMEDIES, overrides: READING_ONCE };
  return forEachArgument([argument], options, command, ({ history }) => history.operations.restore(path, version, to));
}

export function resolve(
  argument: string,
  options: CommonOptions & { readonly keep?: string; readonly with?: string },
): Promise<number> {
  const { keep, with: local } = options;
  if ((keep ?? local) === undefined) throw new ConfigError('Nothing is chosen; add --keep VERSION or --with FILE.');
  const path = fromEscapedText(argument);
  const see = 'see "fedfs conflicts"';
  const remedies = { ...REMEDIES, ENOENT: see, EINVAL: see, EISDIR: 'rename or remove one of the two instead' };
  return forEachArgument([argument], options, { verb: 'resolve', remedies, overrides: READING_ONCE }, (session) => {
    const { resolveKeeping, resolveWithFile } = session.history.operations;
    return local === undefined ? resolveKeeping(path, keep ?? '') : resolveWithFile(path, fromEscapedText(local));
  });
}
