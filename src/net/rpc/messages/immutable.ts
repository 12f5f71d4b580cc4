// For the trees that the `immutable` policy covers.
import { list, name, path } from '../codec';
import { message } from '../message';
import { epoch, nodeId } from './fields';

/** To every node, after a stage-in: drop what is cached for good. */
export const forgetImmutable = message.safe(253, {});

/** To a directory's manager: the nodes whose files of this name equal, byte for byte, the one that keeps it. */
export const proveCopies = message.safe(254, {
  request: { epoch, directory: path, name },
  reply: { homes: list(nodeId) },
});
