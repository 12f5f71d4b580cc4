// Ids far above the product's, since mocha loads both tables into one process.
import { blob, path, payload, text, u32 } from '#dist/net/rpc/codec.js';
import { message } from '#dist/net/rpc/message.js';

const numbers = { request: { value: u32 }, reply: { value: u32 } };

export const echo = message.safe(9001, numbers);
export const apply = message.once(9002, numbers);
export const upkeep = message.background(9003, numbers);
export const transfer = message.safe(9004, { request: { data: payload }, reply: { data: payload } });
export const page = message.safe(9005, { request: { size: u32 }, reply: { bytes: blob } });
export const visit = message.safe(9006, { request: { path }, reply: { said: text } });

export const SECRET = Buffer.from('sixteen bytes or more');
