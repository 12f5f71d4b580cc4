// Where this copy of FedFS lies, and how it starts more of itself. No other file that is bundled may use `__dirname`.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** The bundle lies as deep in the package as this file's own module does. */
export function packageFile(path: string): string {
  return join(__dirname, '../..', path);
}

export function installedVersion(): string {
  return (JSON.parse(readFileSync(packageFile('package.json'), 'utf8')) as { version: string }).version;
}

export const MAIN_FILE = packageFile('dist/cli/main.js');

/** The programs that FedFS starts for itself. Users never type their names. */
export type InternalProgram =
  'launched-node' | 'joined-node' | 'library-thread' | 'staging-helper' | 'standby' | 'watchdog';

/** The arguments with which Node runs it. Any that follow are its `internalArguments`. */
export function internalProgram(name: InternalProgram): [file: string, command: `internal:${InternalProgram}`] {
  return [MAIN_FILE, `internal:${name}`];
}

export function internalArguments(): string[] {
  return process.argv.slice(3);
}
