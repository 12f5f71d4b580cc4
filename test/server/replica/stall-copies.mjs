// Loaded into a node, which then never takes in the contents of a copy, so that the copy stays on its way in.
import { MessageHandlers } from '#dist/net/rpc/handlers.js';
import { toSecondary } from '#dist/net/rpc/messages/replicas.js';

const { add } = MessageHandlers.prototype;
MessageHandlers.prototype.add = function (message, handler) {
  add.call(this, message, message === toSecondary.fill ? () => new Promise(() => undefined) : handler);
};
