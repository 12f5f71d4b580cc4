// Loaded into a node, which then never gets a mirrored write of the word "missed", as if it were lost on its way.
import { MessageHandlers } from '#dist/net/rpc/handlers.js';
import { toSecondary } from '#dist/net/rpc/messages/replicas.js';

const { add } = MessageHandlers.prototype;
MessageHandlers.prototype.add = function (message, handler) {
  const losing = (request, call) =>
    Buffer.from(request.data).includes('missed') ? new Promise(() => undefined) : handler(request, call);
  add.call(this, message, message === toSecondary.update ? losing : handler);
};
