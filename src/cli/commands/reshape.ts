import { ALL_REPLICAS } from '../../config/config';
import { ConfigError } from '../../base/errors';
import { excessOf } from '../../federal/data-mover';
import { printError } from '../exit';
import type { CommonOptions } from '../options';
import { withSession } from '../session';

export function migrate(argument: string, node: string, options: CommonOptions): Promise<number> {
  return withSession(options, async (session) => {
    await session.attempt(`migrate ${argument}`, async () =>
      session.service.migrate(await session.resolve(argument, false), node),
    );
    return session.outcome();
  });
}

export function replicate(argument: string, text: string, options: CommonOptions): Promise<number> {
  const count = text === 'all' ? ALL_REPLICAS : /^\d{1,4}$/.test(text) ? Number(text) : 0;
  if (count < 1 || count > ALL_REPLICAS) {
    throw new ConfigError(`"${text}" is no count of copies; give a number from 1 to ${ALL_REPLICAS}, or "all".`);
  }
  return withSession(options, async (session) => {
    const excess = excessOf(count, session.service.members());
    if (excess) printError(`warning: ${excess}`);
    await session.attempt(`replicate ${argument}`, async () =>
      session.service.replicate(await session.resolve(argument, false), count),
    );
    return session.outcome();
  });
}
