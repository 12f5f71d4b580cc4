// Runs a witness for the federation of FEDFS_CONFIG, listening on the host given, until it is killed.
import { loadConfig } from '#dist/config/load.js';
import { startWitness } from '#dist/node/start.js';

await startWitness(loadConfig(process.env.FEDFS_CONFIG), { host: process.argv[2], port: 0 });
console.log('ready');
