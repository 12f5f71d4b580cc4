import { ALL_REPLICAS } from '../../config/config';
import { ConfigError } from '../../base/errors';
import { excessOf } from '../../federal/data-mover';
import { printWarning } from '../exit';
import type { CommonOptions } from '../arguments';
import { forEachArgument } from '../session';

export function migrate(argument: string, node: string, options: CommonOptions): Promise<number> {
  return forEachArgument([argument], options, { verb: 'migrate' }, async (session) =>
    session.service.migrate(await session.resolve(argument, false), node),
  );
}

export function replicate(argument: string, text: string, options: CommonOptions): Promise<number> {
  const count = text === 'all' ? ALL_REPLICAS : /^\d{1,4}$/.test(text) ? Number(text) : 0;
  if (count < 1 || count > ALL_REPLICAS) {
    throw new ConfigError(`"${text}" is no count of copies; give a number from 1 to ${ALL_REPLICAS}, or "all".`);
  }
  return forEachArgument([argument], options, { verb: 'replicate' }, async (session) => {
    const excess = excessOf(count, session.service.members());
    if (excess) printWarning(excess);
    await session.service.replicate(await session.resolve(argument, false), count);
  });
}
