// To a home, for the history of files.
import { u53 } from '../codec';
import { message } from '../message';
import { operation } from './fields';

export const toHomeHistory = {
  /** Copies some of `length` bytes to the same offset in another file of this home; none only at the source's end. */
  copyRange: message({
    id: 300,
    retry: 'once',
    request: { handle: u53, source: u53, operation, offset: u53, length: u53 },
    reply: { count: u53 },
  }),
};
