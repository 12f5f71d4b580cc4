// A part that a manager has read is a token from its home, which lasts until one of these ends it, or the view changes.
import { list, path, struct, u53 } from '../codec';
import { message } from '../message';
import { epoch, nodeId } from './fields';

export const partTokens = {
  /**
   * To a directory's manager, which must read it again on `home`. From that home after another program's change, or from
   * the parent's manager if the home may have got the directory.
   */
  recall: message.safe(530, { request: { epoch, items: list(struct({ directory: path, home: nodeId })) } }),
  /** To a home, from a manager that has dropped these virtual directories. */
  release: message.safe(531, { request: { epoch, items: list(struct({ directory: path, attachment: u53 })) } }),
};
