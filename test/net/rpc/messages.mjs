// Ids far above the product's, since mocha loads both tables into one process.
import { blob, path, payload, text, u32 } from '#dist/net/rpc/codec.js';
import { message } from '#dist/net/rpc/message.js';

const numbers = { request: { value: u32 }, reply: { value: u32 } };

export const echo = message({ id: 9001, retry: 'safe', ...numbers });
export const apply = message({ id: 9002, retry: 'once', ...numbers });
export const upkeep = message({ id: 9003, retry: 'safe', background: true, ...numbers });
export const transfer = message({ id: 9004, retry: 'safe', request: { data: payload }, reply: { data: payload } });
export const page = message({ id: 9005, retry: 'safe', request: { size: u32 }, reply: { bytes: blob } });
export const visit = message({ id: 9006, retry: 'safe', request: { path }, reply: { said: text } });

export const SECRET = Buffer.from('sixteen bytes or more');
