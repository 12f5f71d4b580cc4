import { loadHashes } from '#dist/base/hash.js';
import { Network } from '../../sim/network.mjs';
import { Scheduler } from '../../sim/scheduler.mjs';
import { keepsTheContract } from './contract.mjs';
import { World } from './support.mjs';

class SimulatedWorld extends World {
  #scheduler = new Scheduler(1);
  #network = new Network(this.#scheduler);
  #processes = 0;

  create() {
    return this.#network.transportFor(this.#scheduler.spawn(`p${this.#processes++}`));
  }

  sleep(delayMs) {
    return this.#scheduler.sleep(delayMs);
  }

  run(test) {
    return this.#scheduler.run(() => super.run(test));
  }
}

describe('the simulated network', () => {
  before(loadHashes);
  keepsTheContract('tcp', () => new SimulatedWorld('tcp', 'simulated'));
});
