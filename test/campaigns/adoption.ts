/** Cuts the power at every write of adopt and of release, several times, for each way in which Linux leaves a crashed ext4. */
import { range } from '../../src/base/blocks.js';
import { CRASHES, crash } from '../ext4/corpus.js';
import { Sandbox } from '../support/sandbox.js';
import { cutAdopt, cutRelease } from '../upkeep/adopt-scenarios.js';

const seedCount = Number(process.argv[2] ?? 2);
const totals = { adopt: {}, release: {} };
const box = new Sandbox().open();
try {
  // Adopt refuses a filesystem in which Linux has noted errors.
  for (const [name, how] of Object.entries(CRASHES).filter(([, { last }]) => !last)) {
    crash(box, how);
    for (const [command, cutEverywhere] of Object.entries({ adopt: cutAdopt, release: cutRelease })) {
      for (const run of range(2 * seedCount)) {
        const [lying, seed] = [run % 2 === 1, 1 + (run >> 1)];
        const { fault, states } = await cutEverywhere(box, { driveOptions: { lying }, seed, cutsPerWrite: 2 });
        if (fault) throw new Error(`${command}, crashed ${name}, lying ${lying}, seed ${seed}: ${fault}`);
        for (const [state, count] of Object.entries(states))
          totals[command][state] = (totals[command][state] ?? 0) + count;
      }
    }
    console.log(`whole after every cut: crashed ${name}`);
  }
} finally {
  box.clear();
}
console.table(totals);
process.exit(0);
