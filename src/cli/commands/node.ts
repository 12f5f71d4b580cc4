import { loadConfig } from '../../config/load';
import { checkImmutablePaths } from '../../node/immutable-check';
import { tuneOwnProcess } from '../../node/own-process';
import { startService } from '../../node/start';
import { catchInterruption } from '../exit';
import { type CommonOptions, configFileOf } from '../arguments';
import { stderrLog } from '../output';

export async function node(options: CommonOptions & { readonly name: string }): Promise<void> {
  const { signal, happened } = catchInterruption('on');
  const config = loadConfig(configFileOf(options));
  const log = stderrLog(options.logLevel ?? 'info');
  tuneOwnProcess();
  const service = await startService(config, options.name, { log, signal }).catch((error: unknown) => {
    if (!signal.aborted) throw error;
  });
  if (!service) return;
  process.stdout.write('ready\n');
  void checkImmutablePaths(service.fileSystem(), config, log);
  await Promise.race([happened, service.dismissed]);
  await service.close();
}
