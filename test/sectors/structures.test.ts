import { expect } from 'chai';
import { needs } from '../support/sandbox.js';
import { structuresOf } from './structures.js';
import { SHAPES, Subject } from './subject.js';
import { FAULTS, Trial } from './trial.js';

for (const shapeName of Object.keys(SHAPES)) {
  describe(`one bad block on ${shapeName}`, () => {
    for (const [name, structure] of structuresOf(shapeName)) {
      for (const fault of Object.keys(FAULTS)) {
        if (fault === 'zeroed' && structure.isSilent && shapeName === 'one drive') continue;
        if (fault === 'zeroed' && structure.isNeverZeroed) continue;
        const isRedundant = shapeName === 'a whole array';
        const cost = structure.costs && !isRedundant ? 'only the files that it names' : 'nothing';
        it(`costs ${cost} when it is ${fault}, in ${name}`, async function () {
          needs(this, 'e2fsck');
          const subject = await Subject.of(shapeName, structure.state ?? 'clean');
          const { isIdle, needsFsck } = structure;
          const expected = isRedundant ? { isIdle } : { isIdle, needsFsck, costs: structure.costs?.(subject) };
          expect(await new Trial(subject, structure.at(subject), fault, expected).run()).to.equal(undefined);
        });
      }
    }
  });
}
