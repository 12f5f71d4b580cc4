import { ConfigError } from '../base/errors';
import type { LogLevel } from '../base/log';

export interface CommonOptions {
  readonly config?: string;
  readonly node?: string;
  readonly json?: boolean;
  readonly logLevel?: LogLevel;
}

export function configFileOf(options: CommonOptions): string {
  const file = options.config ?? process.env.FEDFS_CONFIG;
  if (file) return file;
  throw new ConfigError(
    'No federation is named; give --config FILE, or set FEDFS_CONFIG as "fedfs up" and "fedfs run" do.',
  );
}
