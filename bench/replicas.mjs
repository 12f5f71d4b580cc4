// What copies cost and what they buy: failover, repair, adaptive migration and memory.
import { lossRows } from './replicas/loss.mjs';
import { memoryRows } from './replicas/memory.mjs';
import { trafficRows } from './replicas/traffic.mjs';

export async function run({ quick }) {
  const rows = [];
  for (const rowsOf of [lossRows, trafficRows, memoryRows]) rows.push(...(await rowsOf(quick)));
  return rows;
}
