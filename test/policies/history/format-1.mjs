// What is in format-1.tar.gz and is too long to spell out twice.
export const LARGE = 'large file\n'.repeat(100_000);
export const LONG_PATH = `/h${`/${'n'.repeat(240)}`.repeat(16)}`;
export const ODD_NAME = Buffer.from('/h/odd \xff\n', 'latin1');
