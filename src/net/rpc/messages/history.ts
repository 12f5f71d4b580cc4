// To a home, for the history of files.
import { bool, path, struct, u53 } from '../codec';
import { message } from '../message';
import { operation } from './fields';

const namedFile = struct({ path, ino: u53 });

export const toHomeHistory = {
  /** Copies some of `length` bytes to the same offset in another file of this home; none only at the source's end. */
  copyRange: message.once(300, {
    request: { handle: u53, source: u53, operation, offset: u53, length: u53 },
    reply: { count: u53 },
  }),
  /** Whether two files of this home have the same bytes. It gives ESTALE if a path names another file by now. */
  compare: message.safe(301, { request: { one: namedFile, other: namedFile }, reply: { areEqual: bool } }),
};
