import { readFileSync } from 'node:fs';

export interface MountEntry {
  readonly id: string;
  readonly mountPoint: string;
  /** `major:minor`. */
  readonly device: string;
  readonly type: string;
  readonly source: string;
}

function unescape(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}

/** Each mount comes after those that it covers. Reading this never touches a mount itself. */
export function mountTable(): MountEntry[] {
  const lines = readFileSync('/proc/self/mountinfo', 'utf8').trimEnd().split('\n');
  return lines.map((line) => {
    const fields = line.split(' ');
    const [id = '', , device = '', , mountPoint = ''] = fields;
    const [type = '', source = ''] = fields.slice(fields.indexOf('-') + 1);
    return { id, mountPoint: unescape(mountPoint), device, type, source };
  });
}

/** The topmost mount on `path`, which has no symbolic links. */
export function mountOn(path: string): MountEntry | undefined {
  return mountTable().findLast(({ mountPoint }) => mountPoint === path);
}
