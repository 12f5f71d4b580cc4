// Before a stage-out.
import { message } from '../message';

/** To every node: check all copies now for what other programs have done to them. */
export const checkCopies = message.safe(302, {});
